"""The kernel of `unit-norm`."""

import math

import numpy as np

import oddflow


@oddflow.compiled(fastmath={"reassoc", "contract"})
def unit_rows(values: np.ndarray, scaled: np.ndarray) -> None:
    rows, columns = values.shape
    for row in range(rows):
        squares = 0.0
        for column in range(columns):
            squares += values[row, column] ** 2
        length = math.sqrt(squares)
        if not 1e-150 < length < 1e150:  # The squares have overflowed or underflowed.
            length = 0.0
            for column in range(columns):
                length = math.hypot(length, values[row, column])
        factor = 1 / length if length > 1e-300 else 0.0
        for column in range(columns):
            scaled[row, column] = values[row, column] * factor
