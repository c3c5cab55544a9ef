"""Rows scaled to unit length."""

import numpy as np

import oddflow
from oddflow_plugins.maths.machine import recycled


class UnitNorm(oddflow.Extractor):
    """Scales each row to unit length, so that only the mix of traffic counts and not its total.

    An all-zero row has no direction and stays zero.

    >>> (extractor := UnitNorm()).start(oddflow.Setup())
    >>> extractor.transform(oddflow.Chunk(np.array([[3.0, 4.0], [0.0, 0.0]]), ("a", "b"))).round(9).tolist()
    [[0.6, 0.8], [0.0, 0.0]]
    """

    transient = ("kernel",)

    def start(self, setup: oddflow.Setup) -> None:
        from oddflow_plugins.extractors.unit_norm.kernels import unit_rows

        self.kernel = unit_rows

    def transform(self, data: oddflow.Chunk) -> np.ndarray:
        self.kernel(data.values, scaled := recycled(*data.values.shape))
        return scaled
