import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oddflow
from oddflow_plugins.extractors.rates import Rates

NAN = np.nan


def started(columns=("a",), **parameters):
    rates = Rates(**parameters)
    rates.start(oddflow.Setup(columns=columns))
    return rates


def rates_of(counters, seconds=None, **parameters):
    times = None if seconds is None else np.array(seconds, "datetime64[s]").astype("datetime64[us]")
    chunk = oddflow.Chunk(np.array(counters, float)[:, None], ("a",), times)
    return started(**parameters).transform(chunk)[:, 0]


@pytest.mark.parametrize(
    ("counters", "parameters", "expected"),
    [
        ([1000, 2000, 5, 105], {}, [NAN, 100, NAN, 10]),
        ([2**32 - 100, 900, 1000], {}, [NAN, NAN, 10]),
        ([2**32 - 100, 900, 1000], {"bits": 32}, [NAN, 100, 10]),
        ([2**40, 900], {"bits": 32}, [NAN, NAN]),
        ([2**64 - 4096, 4], {"bits": 64}, [NAN, 410]),
        ([1000, 2000, 5], {"bits": 64}, [NAN, 100, NAN]),
        ([1000, 2000, 5], {"bits": 32, "max_rate": 1e6}, [NAN, 100, NAN]),
        ([2**52, 2**52 + 1], {}, [NAN, 0.1]),
        ([NAN, 0, NAN, np.inf, 600, 600], {}, [NAN, NAN, NAN, NAN, 20, 0]),
    ],
)
def test_resets_wraps_and_gaps(counters, parameters, expected):
    np.testing.assert_array_equal(rates_of(counters, 10 * np.arange(len(counters)), **parameters), expected)


def test_rates_are_per_second_or_else_per_row():
    np.testing.assert_array_equal(rates_of([0, 300, 900], [0, 300, 500]), [NAN, 1, 3])
    np.testing.assert_array_equal(rates_of([0, 300, 900]), [NAN, 300, 600])


@given(st.lists(st.one_of(st.integers(0, 2**32 - 1), st.just(NAN)), min_size=2, max_size=30), st.data())
def test_chunks_and_saved_state_change_nothing(counters, data):
    cut = data.draw(st.integers(1, len(counters) - 1))
    chunk = oddflow.Chunk(np.array(counters, float)[:, None], ("a",))
    first, second = started(bits=32), started(bits=32)
    head = first.transform(chunk[:cut])
    second.set_state(first.get_state())
    np.testing.assert_array_equal(
        np.vstack([head, second.transform(chunk[cut:])])[:, 0], rates_of(counters, bits=32)
    )


def test_only_the_named_columns_are_counters_and_a_missing_row_is_bridged():
    frame = pl.DataFrame({"time": [0, 60, 120, 240], "ifIn[1]": [0, 60, 180, 660], "cpu": [5, 6, 4, 7]})
    frame = frame.with_columns(pl.col("time") + 1_700_000_000)
    for pattern in ("if*", "ifIn[1]"):
        manifest = {
            "extractors": {"rates": {"columns": [pattern]}},
            "detectors": {"sum": {"use": Sum, "input": "rates"}},
        }
        rows = oddflow.features(frame, manifest, warmup=0).drop("time").rows()
        assert rows[1:] == [(1, 6), (2, 4), (None, None), (4, 7)]


class Sum(oddflow.Detector):
    def score_row(self, row):
        return row.sum()


def test_an_unknown_column_is_refused():
    rates = Rates(columns=("b",))
    with pytest.raises(oddflow.ManifestError, match="'b' matches no column"):
        rates.start(oddflow.Setup(columns=("a",)))


@pytest.mark.parametrize("size", [1, 6])
def test_a_failed_poll_that_is_stored_as_zero_makes_no_spike(size):
    (rates := Rates()).start(oddflow.Setup(columns=("a",)))
    readings = np.array([[9000.0], [9100], [0], [np.nan], [9400], [9500]])
    parts = [rates.transform(oddflow.Chunk(readings[at : at + size], ("a",))) for at in range(0, 6, size)]
    np.testing.assert_equal(np.vstack(parts)[:, 0], [np.nan, 100, np.nan, np.nan, 100, 100])
