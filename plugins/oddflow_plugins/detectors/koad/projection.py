"""What KOAD's loop works out at each row: kernel values, the Cholesky factor of the dictionary's kernel
matrix, and the predictor.

The predictor is kernel recursive least squares (equations 8 to 17). It keeps Kα, the predictions at the
members, in place of α. A prediction is then a · Kα, equation 10 needs no inverse, equation 15 appends y, and
equation 17 deletes an entry. P is the covariance of these values, so it loses the same entry, where the paper
starts it afresh.
"""

from __future__ import annotations

import math
from typing import Any

import oddflow
from oddflow_plugins.detectors.koad.records import GAUSSIAN, LINEAR, ROUNDING
from oddflow_plugins.maths.compiling import STEP

# Sums may be reordered, which lets them use vector instructions; NaN and infinity keep their meaning.
_OPTIONS = STEP | {"fastmath": {"reassoc", "contract"}}

from_python = oddflow.compiled(**_OPTIONS | {"no_cpython_wrapper": False})
step = oddflow.compiled(**_OPTIONS)
inlined = oddflow.compiled(**_OPTIONS, forceinline=True)

_FARTHEST = 1e300

_LARGEST_VARIANCE = 1e4


@inlined
def kernel(model: Any, these: Any, i: int, those: Any, j: int) -> float:
    """k(these[i], those[j])."""
    total = 0.0
    if model.kernel == GAUSSIAN:
        for c in range(these.shape[1]):
            total += (these[i, c] - those[j, c]) ** 2
        return math.exp(-total / (2 * model.sigma**2))
    for c in range(these.shape[1]):
        total += these[i, c] * those[j, c]
    return total if model.kernel == LINEAR else (total + model.offset) ** model.degree


@inlined
def four_dots(matrix: Any, j: int, vector: Any, count: int) -> tuple[float, float, float, float]:
    """`matrix[j : j + 4, :count] @ vector[:count]`. Most of KOAD's time is spent here."""
    r0, r1, r2, r3 = matrix[j], matrix[j + 1], matrix[j + 2], matrix[j + 3]
    s0 = s1 = s2 = s3 = 0.0
    for c in range(count):
        s0 += r0[c] * vector[c]
        s1 += r1[c] * vector[c]
        s2 += r2[c] * vector[c]
        s3 += r3[c] * vector[c]
    return s0, s1, s2, s3


@step
def project(model: Any, x: Any, own: float, vectors: Any, factor: Any, k: Any, z: Any) -> float:
    """δ of the row x[0], whose k(x, x) is `own`. Leaves its kernel values in `k`, and L⁻¹k in `z`."""
    members, fours = vectors[model.patience + 1 :], model.size // 4
    for j in range(4 * fours if model.kernel == LINEAR else 0, model.size):
        k[j] = kernel(model, members, j, x, 0)

    # Forward substitution, four rows at a time.
    delta = own
    for four in range(fours):
        j = 4 * four
        if model.kernel == LINEAR:  # Done here, these fill the time that the substitution spends waiting.
            k[j], k[j + 1], k[j + 2], k[j + 3] = four_dots(members, j, x[0], x.shape[1])
        s0, s1, s2, s3 = four_dots(factor, j, z, j)
        r0, r1, r2, r3 = factor[j, j:], factor[j + 1, j:], factor[j + 2, j:], factor[j + 3, j:]
        z0 = (k[j] - s0) * (1 / r0[0])
        z1 = (k[j + 1] - s1 - r1[0] * z0) * (1 / r1[1])
        z2 = (k[j + 2] - s2 - r2[0] * z0 - r2[1] * z1) * (1 / r2[2])
        z3 = (k[j + 3] - s3 - r3[0] * z0 - r3[1] * z1 - r3[2] * z2) * (1 / r3[3])
        z[j], z[j + 1], z[j + 2], z[j + 3] = z0, z1, z2, z3
        delta -= z0 * z0 + z1 * z1 + z2 * z2 + z3 * z3
    for j in range(4 * fours, model.size):
        total = 0.0
        for i in range(j):
            total += factor[j, i] * z[i]
        z[j] = (k[j] - total) / factor[j, j]
        delta -= z[j] * z[j]
    if not abs(delta) < _FARTHEST:
        return _FARTHEST
    return delta if delta > ROUNDING * own else 0.0


@step
def coefficients(size: int, factor: Any, z: Any, a: Any) -> None:
    """a = K⁻¹k, from z = L⁻¹k."""
    for j in range(size):
        a[j] = z[j]
    for j in range(size - 1, -1, -1):
        a[j] = weight = a[j] * (1 / factor[j, j])
        for i in range(j):
            a[i] -= factor[j, i] * weight


@step
def delete_from_factor(size: int, factor: Any, p: int) -> None:
    """Take out member p's row, and make the factor triangular again with Givens rotations."""
    for j in range(p, size - 1):
        row, below = factor[j], factor[j + 1]
        for i in range(j + 2):
            row[i] = below[i]
    for j in range(p, size - 1):
        radius = math.sqrt(factor[j, j] ** 2 + factor[j, j + 1] ** 2)
        cos, sin = factor[j, j] / radius, factor[j, j + 1] / radius
        for i in range(j, size - 1):
            left, right = factor[i, j], factor[i, j + 1]
            factor[i, j], factor[i, j + 1] = cos * left + sin * right, cos * right - sin * left


@step
def shares(model: Any, x: Any, members: Any, k: Any, a: Any, share: Any) -> None:
    """Each column's part in δ.

    The linear residual r is at right angles to the nearest member m, so δ = r · (x - m). Those terms name a
    changed column better than r², which projection smears over others. For other kernels it is (x - m)².
    """
    nearest, least = 0, math.inf
    for j in range(model.size):
        own = 1.0 if model.kernel == GAUSSIAN else kernel(model, members, j, members, j)
        if own / 2 - k[j] < least:
            nearest, least = j, own / 2 - k[j]
    for c in range(len(share)):
        share[c] = x[0, c]
    if model.kernel == LINEAR:
        for j in range(model.size):
            weight = a[j]
            for c in range(len(share)):
                share[c] -= weight * members[j, c]
    for c in range(len(share)):
        change = x[0, c] - members[nearest, c] if model.size else x[0, c]
        part = change * (share[c] if model.kernel == LINEAR else change)
        share[c] = max(part, 0.0) if abs(part) < _FARTHEST else _FARTHEST


@step
def predict_and_learn(model: Any, members: Any, p: Any, a: Any, y: float, pa: Any) -> float:
    prediction, scale, largest = 0.0, model.forgetting, 0.0
    for j in range(model.size):
        pa[j] = 0.0
        for i in range(model.size):
            pa[j] += p[j, i] * a[i]
        prediction += a[j] * members[j].target
        scale += a[j] * pa[j]
        largest = max(largest, p[j, j])
    if not abs(y - prediction) + scale < 1e150:
        return prediction
    # Forgetting inflates P without end in directions that no row visits, so it pauses at a ceiling.
    inflation = 1 / model.forgetting if largest < _LARGEST_VARIANCE else 1.0
    for j in range(model.size):
        members[j].target += pa[j] / scale * (y - prediction)
        for i in range(model.size):
            p[j, i] = (p[j, i] - pa[j] * pa[i] / scale) * inflation
    return prediction


@step
def extend_covariance(size: int, p: Any) -> None:
    for j in range(size):
        p[j, size] = p[size, j] = 0.0
    p[size, size] = 1.0


@step
def delete_from_covariance(size: int, p: Any, gone: int) -> None:
    for j in range(size - 1):
        for i in range(size - 1):
            p[j, i] = p[j + (j >= gone), i + (i >= gone)]
