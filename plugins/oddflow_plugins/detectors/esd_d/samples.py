"""The samples of getESD, spread over nodes: each sum across columns is a consensus."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from oddflow_plugins.detectors.esd.search import Samples
from oddflow_plugins.detectors.esd.spectrum import Floats, Spectrum
from oddflow_plugins.detectors.esd_d.nodes import Nodes

# Only eigenvalues that are all but equal need more steps, and any of their vectors is then as good.
_MOST_STEPS = 150


class SharedSpectrum(Spectrum):
    """Each node has its own entries of the eigenvectors, and all know the eigenvalues."""

    transient = ("nodes", "sample", "tolerance")

    def __init__(self, nodes: Nodes, sample: str, tolerance: float) -> None:
        self.nodes, self.sample, self.tolerance = nodes, sample, tolerance

    def find_next(self) -> tuple[float, Floats]:
        unit = self.tails[-1]

        def power_step(z: Floats) -> Floats:
            return self.nodes.total("power_step", self.sample, z) / unit

        # z = Xᵀ v is what the nodes share. The squared norm of v = X z is the eigenvalue.
        value, z = leading_pair(power_step, self.rows, len(self.eigenvalues), self.tolerance)
        return value * unit, np.abs(self.nodes.total("deflate", self.sample, z, math.sqrt(value * unit)))


class SharedSamples(Samples):
    reference: SharedSpectrum
    transient = ("observed",)

    def __init__(self, nodes: Nodes, tolerance: float) -> None:
        self.nodes = nodes
        self.reference = SharedSpectrum(nodes, "reference", tolerance)
        self.observed = SharedSpectrum(nodes, "observed", tolerance)

    def remember(self, values: Floats, keep: int) -> None:
        self.nodes.ask("remember", keep, rows=values)

    def latest(self) -> Floats:
        return self.nodes.held()["recent"].T

    def set_reference(self, values: Floats) -> None:
        self.reference.begin(np.abs(self.nodes.total("set_reference", rows=values)))

    def observe(self, rows: int) -> Spectrum:
        self.observed.begin(np.abs(self.nodes.total("observe", rows)))
        return self.observed

    def overlaps(self, k: int) -> Floats:
        return self.nodes.total("overlaps", k)

    def residuals(self, values: Floats, k: int) -> tuple[Floats, Floats]:
        coordinates = self.nodes.total("project", k, rows=values)
        squares = np.abs(self.nodes.total("residuals", coordinates))
        return self.nodes.by_column(self.nodes.ask("report")).T, squares


def leading_pair(
    multiply: Callable[[Floats], Floats], size: int, seed: int, tolerance: float
) -> tuple[float, Floats]:
    """The largest eigenvalue of a symmetric matrix, and its eigenvector, from products with it alone.

    This is power iteration that keeps its iterates and takes their best combination (Lanczos), which needs
    about the square root of the number of products.
    """
    steps = min(size, _MOST_STEPS)
    basis, projected = np.empty((steps, size)), np.zeros((steps, steps))
    vector = np.random.default_rng(seed).standard_normal(size)
    length = np.sqrt(vector @ vector)
    for step in range(steps):
        basis[step] = vector / length
        known, vector = basis[: step + 1], multiply(basis[step])
        projected[step, : step + 1] = overlaps = known @ vector
        vector = vector - overlaps @ known
        vector -= known @ vector @ known  # A second pass, since the first loses digits.
        length = np.sqrt(vector @ vector)
        values, combinations = np.linalg.eigh(projected[: step + 1, : step + 1])
        if length * abs(combinations[-1, -1]) <= tolerance * values[-1]:
            break
    return float(values[-1]), combinations[:, -1] @ known
