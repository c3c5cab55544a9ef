"""What is left of rows outside a subspace."""

from typing import Any

import oddflow

_LARGEST = 1e300


@oddflow.compiled
def centre(values: Any, mean: Any, factor: float, centred: Any) -> None:
    for t in range(len(values)):
        row, target = values[t], centred[t]
        for c in range(len(mean)):
            target[c] = (row[c] - mean[c]) * factor


@oddflow.compiled(fastmath={"reassoc", "contract"})
def squared_residuals(
    values: Any, mean: Any, axes: Any, weights: Any, above: float, score: Any, share: Any, residual: Any
) -> None:
    """Fill in each row's `score` and, if that is `above`, its weighted squares in `share`."""
    floor = 0.0
    for c in range(len(mean)):
        floor += 1e-26 * mean[c] ** 2
    for t in range(len(values)):
        row, rounding, total = values[t], floor, 0.0
        for c in range(len(mean)):
            residual[c] = row[c] - mean[c]
        for j in range(0, len(axes), 2):  # Two axes a pass; an odd one out is paired with itself.
            axis, other = axes[j], axes[min(j + 1, len(axes) - 1)]
            first = second = 0.0
            for c in range(len(mean)):
                first += axis[c] * residual[c]
                second += other[c] * residual[c]
            second *= j + 1 < len(axes)
            for c in range(len(mean)):
                residual[c] -= first * axis[c] + second * other[c]
            rounding += 1e-22 * (first**2 + second**2)
        for c in range(len(mean)):
            total += residual[c] ** 2
        # Rows that lie in the subspace must not alarm on their rounding errors.
        score[t] = _LARGEST if not total < _LARGEST else total if total > rounding else 0.0
        if score[t] > above:
            for c in range(len(mean)):
                share[t, c] = min(weights[c] * residual[c] ** 2, _LARGEST)
