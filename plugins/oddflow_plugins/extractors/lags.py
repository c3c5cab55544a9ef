"""Each row with the rows before it, so that a detector of single rows compares shapes."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import oddflow
from oddflow_plugins.maths.columns import Places, rearranged


class Lags(oddflow.Extractor):
    """Turns each column into its latest `window` values: `x[t-0]`, `x[t-1]` and so on.

    Before a column's first row, its first value stands in. Missing rows are skipped, not counted.

    >>> lags, rows = Lags(window=3), oddflow.Chunk(np.array([[1.0], [2], [4], [8]]), ("x",))
    >>> lags.start(oddflow.Setup(rows.columns))
    >>> lags.transform(rows).values.tolist()
    [[1.0, 1.0, 1.0], [2.0, 1.0, 1.0], [4.0, 2.0, 1.0], [8.0, 4.0, 2.0]]
    """

    window: int = oddflow.param(8, "Rows in a window, the latest included.", ge=1, le=10_000)

    def start(self, setup: oddflow.Setup) -> None:
        self.earlier = np.full((self.window - 1, len(setup.columns)), np.nan)

    def change_columns(self, columns: tuple[str, ...], previous: Places) -> None:
        self.earlier = rearranged(self.earlier, previous, np.nan)

    def transform(self, data: oddflow.Chunk) -> oddflow.Chunk:
        rows = np.concatenate([np.where(np.isnan(self.earlier), data.values[0], self.earlier), data.values])
        self.earlier = rows[len(data) :].copy()
        windows = sliding_window_view(rows, self.window, axis=0)[:, :, ::-1]
        names = tuple(f"{column}[t-{lag}]" for column in data.columns for lag in range(self.window))
        return oddflow.Chunk(windows.reshape(len(data), -1).copy(), names)
