import numpy as np

from oddflow_plugins.maths.machine import recycled


def test_memory_is_used_again_only_when_its_last_view_has_gone():
    first, second = recycled(2, 1000, 200)
    first[:], address = 7.0, first.ctypes.data
    view = first[10:20, 3]
    del first, second
    others = [recycled(2, 1000, 200) for _ in range(10)]
    for other in others:
        other.fill(0.0)
    np.testing.assert_array_equal(view, 7.0)
    del view
    assert recycled(2, 900, 200).ctypes.data == address
