"""Principal axes, and the limit of the squared residual outside them."""

from __future__ import annotations

import math
from contextlib import nullcontext
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from oddflow_plugins.maths.machine import in_parts, one_blas_thread

Floats = NDArray[np.float64]

_TILE = 512
"""So many rows are centred at a time, which keeps them in the cache."""
_NARROW = 256


def principal_axes(values: Floats, components: float) -> tuple[Floats, Floats, Floats]:
    """The mean, the variances that are not zero in descending order, and the leading axes as rows.

    `components` is their number or, between 0 and 1, the share of the variance that they must hold.
    """
    mean = np.einsum("ij->j", values) / len(values)  # Faster than `mean`.
    wide, scale = len(values) < len(mean), 1.0
    threads = one_blas_thread() if len(mean) <= _NARROW else nullcontext()
    with threads, np.errstate(over="ignore", invalid="ignore"):
        products = _products(values, mean, scale, wide)
        if not 1e-200 < products.trace() < 1e200:
            scale = max(float(np.abs(values - mean).max()), 1e-300)
            products = _products(values, mean, scale, wide)
        squares, vectors = np.linalg.eigh(products)
    squares = squares[squares > 1e-14 * squares[-1]][::-1]
    if not len(squares):
        return mean, squares, np.empty((0, len(mean)))
    count = int(components)
    if 0 < components < 1:
        count = int(np.searchsorted(squares.cumsum(), components * squares.sum())) + 1
    axes = vectors.T[::-1][: min(count, len(squares))]
    if wide:
        axes = np.linalg.qr((axes @ (values - mean)).T)[0].T
    return mean, squares * min(scale * scale / (len(values) - 1), 1e290), np.ascontiguousarray(axes)


def _products(values: Floats, mean: Floats, scale: float, wide: bool) -> Floats:
    """The inner products of the centred columns or, if there are fewer of those, of the centred rows."""
    if wide:
        centred = (values - mean) / scale
        return centred @ centred.T

    from oddflow_plugins.detectors.pca_q.kernels import centre

    @np.errstate(over="ignore", invalid="ignore")
    def of_part(rows: slice) -> Floats:
        part = values[rows]
        products, tile = np.zeros((len(mean), len(mean))), np.empty((min(_TILE, len(part)), len(mean)))
        for top in range(0, len(part), _TILE):
            centred = tile[: len(part) - top]
            centre(part[top : top + _TILE], mean, 1 / scale, centred)
            products += centred.T @ centred
        return products

    # BLAS shares out a product by its columns, so it leaves a narrow one to one core.
    first, *others = in_parts(of_part, len(values)) if len(mean) <= _NARROW else [of_part(slice(None))]
    return sum(others, first)


def q_limit(discarded: Floats, rate: float) -> float:
    """What the squared residual of Gaussian rows passes at `rate`, given the discarded variances."""
    if not len(discarded) or not discarded[0]:
        return 0.0
    phi1, phi2, phi3 = (float(((discarded / discarded[0]) ** power).sum()) for power in (1, 2, 3))
    h = 1 - 2 * phi1 * phi3 / (3 * phi2**2)
    c = -NormalDist().inv_cdf(rate)
    excess = c * math.sqrt(2 * phi2 * h**2) / phi1 + phi2 * h * (h - 1) / phi1**2
    if h > 0 and excess > -1:  # Jackson and Mudholkar.
        return float(discarded[0] * phi1 * math.exp(math.log1p(excess) / h))

    from scipy.special import chdtri

    # A scaled and shifted chi-square with the same first three moments (Pearson).
    scale, freedom = phi3 / phi2, phi2**3 / phi3**2
    return float(discarded[0] * (phi1 + scale * (chdtri(freedom, rate) - freedom)))
