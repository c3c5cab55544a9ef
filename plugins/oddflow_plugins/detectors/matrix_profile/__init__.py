"""The `matrix-profile` detector: how unlike all earlier windows of a series its latest one is."""

import numpy as np

import oddflow
from oddflow_plugins.maths.columns import Places, rearranged


class MatrixProfile(oddflow.Detector):
    """The distance from each column's latest window to the nearest earlier one that does not overlap it.

    That is the left matrix profile (Yeh et al., "Matrix Profile I", ICDM 2016), over a bounded history. The
    score is the Euclidean norm over the columns, so without `normalise` put `robust-scale` in front of
    columns that differ in size. A score stays high for `window` rows after a spike, and an event that has
    happened before within `history` rows is not found again. Each cell costs about `history` operations.
    """

    window: int = oddflow.param(16, "Rows in a window: about the length of the shapes to compare.", ge=2)
    history: int = oddflow.param(2016, "How many rows back to look: 2016 is a week of 5-minute bins.", ge=2)
    normalise: bool = oddflow.param(False, "Give each window mean 0 and deviation 1, so only shape counts.")

    def validate(self) -> None:
        if self.history < 2 * self.window:
            raise ValueError(f"`history` must be at least twice `window`, which is {self.window}.")

    @property
    def min_warmup(self) -> int:
        return 4 * self.window

    def start(self, setup: oddflow.Setup) -> None:
        # Any window is far from the first few. Half of the warm-up is left for scores to set a threshold by.
        self.least = max(setup.warmup // 2, 2 * self.window)
        self.earlier = np.zeros((self.history + self.window, len(setup.columns)))
        self.seen = np.zeros(len(setup.columns), np.int64)

    def change_columns(self, columns: tuple[str, ...], previous: Places) -> None:
        self.earlier, self.seen = rearranged(self.earlier, previous, 0), rearranged(self.seen, previous, 0)

    def detect(self, chunk: oddflow.Chunk) -> oddflow.Verdicts:
        from oddflow_plugins.detectors.matrix_profile.kernels import left_profile

        rows, squares = np.concatenate([self.earlier, chunk.values]), np.zeros(chunk.values.shape)
        for column, seen in enumerate(np.minimum(self.seen, len(self.earlier))):
            series = np.ascontiguousarray(rows[len(self.earlier) - seen :, column])
            squares[:, column] = left_profile(series, len(chunk), self.window, self.history, self.normalise)
        known = self.seen + np.arange(1, len(chunk) + 1)[:, None] >= self.least
        self.earlier, self.seen = rows[len(chunk) :].copy(), self.seen + len(chunk)
        share = np.where(known, squares, 0)
        return oddflow.Verdicts(np.where(known.any(axis=1), np.sqrt(share.sum(axis=1)), np.nan), share=share)
