import numpy as np
import pytest

from tests.plugins.sources.table.saved import Listening, Read
from tests.plugins.sources.table.test_live_tables import live
from tests.plugins.sources.table.test_time_order import START, table


def with_column(name, cell):
    return table(f"time,a,{name}", [(START + 60 * at, 7 * at % 11, cell(at)) for at in range(30)])


NO_MEASUREMENT = {
    "step": lambda at: 100 + at + (at > 9),
    "record_id": lambda at: 1000 + 5 * at + at % 2,
    "received": lambda at: (START + 60 * at) * 1000 + 17,
    "last_change_time": lambda at: START - 86400 * 30,
    "ns": lambda at: 874527131 * at % 10**9,
    "class": lambda at: at % 3,
    "is_anomaly": lambda at: int(at == 9),
    "hour": lambda at: 22,
    "ifIndex": lambda at: 7,
    "Coverage (%)": lambda at: 100 - at % 3,
    "scrape_duration_seconds": lambda at: at % 7 / 10,
}
MEASUREMENT = {
    "ifInOctets": lambda at: 1_600_000_000 + 60 * at,
    "keepalives": lambda at: at,
    "poll_time": lambda at: 30 + at * at % 7,
    "n": lambda at: at * at % 7,
    "id": lambda at: 97 + at * at % 3,
    "attack": lambda at: 4 + at,
}


@pytest.mark.parametrize("name", NO_MEASUREMENT)
def test_a_column_that_measures_nothing_is_left_out_with_a_notice(name):
    lines = with_column(name, NO_MEASUREMENT[name])
    for read in (Read(lines), Read(live(lines))):
        assert read.columns == ("a",) and repr(name) in read.said
    assert Read(lines, keep=(name,)).columns == ("a", name)


@pytest.mark.parametrize("name", MEASUREMENT)
def test_a_measurement_stays(name):
    assert Read(with_column(name, MEASUREMENT[name])).columns == ("a", name)


def test_steps_that_a_counter_skips_are_missing_rows():
    read = Read(table("id_time,a", [(at, 7 * at) for at in (5, 6, 7, 8, 9, 12, 13)]))
    np.testing.assert_array_equal(read.values[:, 0], [35, 42, 49, 56, 63, np.nan, np.nan, 84, 91])


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["2.61 Mb/s", "706 kb/s", "12 b/s", "500 mb/s"], [2_610_000, 706_000, 12, 0.5]),
        (["1.50 MiB", "512 KiB", "3 B"], [1_572_864, 524_288, 3]),
        (["900", "1.10 K", "2.50 Mil"], [900, 1100, 2_500_000]),
        (["250 ms", "1.5 s", "2 mins"], [0.25, 1.5, 120]),
        (["980 req/s", "1.2K req/s"], [980, 1200]),
    ],
)
def test_prefixes_that_differ_are_multiplied_out(cells, values):
    assert (
        Read(table("time,a", [(START + at, cell) for at, cell in enumerate(cells)])).values[:, 0].tolist()
        == values
    )


def test_a_column_keeps_its_scale_from_one_input_to_the_next():
    source = Listening()
    assert Read(f"time,a\n{START},2 Mbps\n", source=source).values.tolist() == [[2]]
    assert Read(f"time,a\n{START},500 kbps\n", source=source).values.tolist() == [[0.5]]


def test_a_stream_that_has_measured_the_polling_goes_on_doing_so():
    source = Listening()
    source.memory.set_state(source.memory.migrate({"polling": (0, False)}, 1))
    assert Read(with_column("coverage", lambda at: 99), source=source).columns == ("a", "coverage")
