"""The principal components of a sample, found only when they are asked for."""

from __future__ import annotations

import contextlib

import numpy as np
from numpy.typing import NDArray

import oddflow
from oddflow_plugins.maths.machine import one_blas_thread

Floats = NDArray[np.float64]

# What is left of the variance below this share is rounding, not a component.
_EXHAUSTED = 1e-9
# Up to this order LAPACK is faster than iteration.
_SMALL = 200
_FIRST_BATCH = 4


def leading_pairs(gram: Floats, count: int) -> tuple[Floats, Floats]:
    """The largest eigenvalues of a symmetric matrix, largest first, and their eigenvectors as rows."""
    from scipy.linalg import eigh
    from scipy.sparse.linalg import ArpackError, eigsh

    size = len(gram)
    if size > max(_SMALL, 4 * count):
        with contextlib.suppress(ArpackError), one_blas_thread():
            start = np.random.default_rng(0).standard_normal(size)
            values, vectors = eigsh(gram, count, which="LA", v0=start, tol=1e-10)
            return values[::-1].copy(), vectors.T[::-1].copy()
    values, vectors = eigh(gram, subset_by_index=(max(size - count, 0), size - 1), check_finite=False)
    return values[::-1].copy(), vectors.T[::-1].copy()


def centred(values: Floats) -> tuple[Floats, Floats]:
    """The rows less their mean, and that mean. A constant column becomes exactly zero."""
    shifted = values - values[0]
    offset = shifted.mean(axis=0)
    shifted -= offset
    return shifted, values[0] + offset


class Spectrum(oddflow.Stateful):
    """What is known so far of a sample's eigenvalues. All figures are sums of squares over its rows."""

    def begin(self, residuals: Floats) -> None:
        """`residuals` are the squared lengths of the centred rows."""
        self.rows = len(residuals)
        self.eigenvalues: list[float] = []
        self.tails: list[float] = []
        """At k: what lies outside the first k components."""
        self.limits: list[float] = []
        """At k: the mean plus three standard deviations of the rows' residuals."""
        self._note(residuals)

    def reach(self, k: int) -> bool:
        """Find the first k components, if the sample has so many."""
        while len(self.eigenvalues) < k:
            if not self.exceeds(len(self.eigenvalues)):
                return False
            eigenvalue, residuals = self.find_next()
            self.eigenvalues.append(eigenvalue)
            self._note(residuals)
        return True

    def exceeds(self, k: int) -> bool:
        """Whether anything lies outside the first k components, which have been found."""
        return self.tails[k] > _EXHAUSTED * self.tails[0]

    def find_next(self) -> tuple[float, Floats]:
        """The next eigenvalue, and each row's residual outside the components found with it."""
        raise NotImplementedError

    def _note(self, residuals: Floats) -> None:
        tail = float(residuals.sum())
        self.tails.append(tail)
        self.limits.append(tail * float(1 / self.rows + 3 * (residuals / tail).std()) if tail > 0 else 1.0)


class LocalSpectrum(Spectrum):
    """Of rows that are all in one place. It works on the smaller of XᵀX and XXᵀ."""

    def take(self, values: Floats) -> None:
        self.values, self.mean = centred(values)
        self.wide = values.shape[1] > len(values)
        gram = self.values @ self.values.T if self.wide else self.values.T @ self.values
        self.unit = float(np.trace(gram)) or 1.0
        self.gram = gram / self.unit
        self.batch, self.batch_vectors = np.empty(0), np.empty((0, len(gram)))
        self.used = 0
        self.components = np.empty((0, values.shape[1]))
        self.residuals = np.einsum("ij,ij->i", self.values, self.values)
        self.begin(self.residuals)

    def find_next(self) -> tuple[float, Floats]:
        if self.used == len(self.batch):
            # A solver finds several pairs for little more than the price of one. Deflation keeps the
            # batches orthogonal where eigenvalues are equal.
            if self.used:
                self.gram -= self.batch_vectors.T * self.batch @ self.batch_vectors
            count = _FIRST_BATCH * max(len(self.components), 1)
            (self.batch, self.batch_vectors), self.used = leading_pairs(self.gram, count), 0
        value, vector = float(self.batch[self.used]) * self.unit, self.batch_vectors[self.used]
        self.used += 1
        component = vector @ self.values / np.sqrt(value) if self.wide else vector
        along = vector * np.sqrt(value) if self.wide else self.values @ vector
        self.components = np.vstack([self.components, component])
        self.residuals = np.maximum(self.residuals - along**2, 0.0)
        return value, self.residuals
