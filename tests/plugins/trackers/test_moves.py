import numpy as np
import pytest

from oddflow_plugins.maths.counters import for_kernels
from oddflow_plugins.trackers.series import moves


@pytest.mark.parametrize("share", [0.05, 0.5, 0.95, 0.97])
@pytest.mark.parametrize("count", [1, 2, 13, 280])
def test_a_quantile_is_the_nearest_known_value(share, count):
    values = np.random.default_rng(count).integers(0, 40, count + 9).astype(float)
    known = np.sort(values[4 : 4 + count])
    values[-5:] = np.nan
    found = moves._quantile(values, 4, len(values), share, np.empty(len(values)))
    assert found == known[int(share * (count - 1) + 0.5)]
    assert np.isnan(moves._quantile(values, len(values) - 5, len(values), share, np.empty(5)))


@pytest.mark.parametrize("width", [1, 3, 60, 5000])
def test_the_likeliest_are_the_greatest_parts_in_order(width):
    parts = np.random.default_rng(0).integers(1, 30, width) ** 3.0
    parts /= parts.sum()
    wanted = [at for at in (-parts).argsort(kind="stable")[:10] if parts[at] >= 0.01] or [parts.argmax()]
    assert moves.likeliest(parts).tolist() == wanted


def test_a_move_is_set_against_the_level_before_it():
    values = np.tile([[100.0, 100], [102, 102]], (50, 1))
    values[-2, 0] = 10
    fell, calm = moves.described(for_kernels(values), np.arange(2), 0, np.full(2, np.nan))
    np.testing.assert_allclose(fell, [10, 102, 92 / (2.2 * 2), 98, 104])
    assert calm[2] < 1
    assert np.isnan(calm[3:]).all()
    np.testing.assert_allclose(moves.surprises(for_kernels(values), 0), [(0.8 * 92 / 2) ** 2, 0.8**2])
