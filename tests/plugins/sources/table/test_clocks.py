"""Clocks that are wrong for a while, and clocks that change for summer time."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
import tomli_w
from click.testing import CliRunner

import oddflow
from oddflow._cli import main
from oddflow_plugins.extractors.rates import Rates
from oddflow_plugins.maths import counters
from tests.plugins.sources.table.saved import Listening, Read
from tests.plugins.sources.table.test_live_tables import lines_taken, live
from tests.plugins.sources.table.test_time_order import START, table

YEAR = 365 * 86400
FAR = 90 * YEAR


def dated_wrongly(rows, ahead, links="a"):
    times = [START + 60 * at + ahead * (at in rows) for at in range(30)]
    return table("time,link,v", [(time, link, at) for at, time in enumerate(times) for link in links])


@pytest.mark.parametrize(
    ("rows", "ahead", "links"),
    [
        ([0], FAR, "a"),
        ([29], FAR, "ab"),
        (range(9, 21), FAR, "a"),
        ([12, 13, 14], YEAR, "ab"),
        ([12, 20], 86400, "a"),
    ],
)
def test_rows_that_are_dated_far_ahead_are_dropped(rows, ahead, links):
    lines = dated_wrongly(rows, ahead, links)
    for read in (Read(lines), Read(live(lines))):
        assert read.values[:, -1].tolist() == [at for at in range(30) if at not in rows]
        assert read.counts == {"stray_times": len(rows) * len(links)} and "far ahead" in read.said


def test_a_resumed_stream_measures_a_leap_from_its_last_row():
    after = {"after": np.datetime64(START, "s")}
    lines = table("time,a", [(START + FAR + 60 * at, at) for at in range(9)] + [(START + 600, 9)])
    assert Read(lines, after).values.tolist() == [[9]]
    # A file that is read again from its start must lose the same rows again.
    again = Read(dated_wrongly([3], YEAR), {"after": np.datetime64(START + 60 * 25, "s")})
    assert again.counts == {"stray_times": 1}


@pytest.mark.parametrize("start", [START, START + FAR])
@pytest.mark.parametrize("after_the_gap", [1, 9])
def test_rows_after_a_real_gap_are_kept(start, after_the_gap):
    times = [start + 60 * at + YEAR * (at >= 9) for at in range(9 + after_the_gap)]
    lines = table("time,a", [(time, at) for at, time in enumerate(times)])
    for form in (lines, live(lines), [lines[0], *lines[:0:-1]]):
        assert Read(form).values[:, 0].tolist() == list(range(len(times)))


def test_rows_after_a_real_gap_are_kept_in_any_order():
    rows = [(START + 60 * at + YEAR * (at >= 20), link, at) for link in "ab" for at in range(22)]
    for order in (range(44), *(np.random.default_rng(seed).permutation(44) for seed in range(5))):
        assert Read(table("time,link,v", [rows[at] for at in order])).values.shape == (22, 2)


def test_a_row_of_now_does_not_wait_after_a_gap():
    now = int(datetime.now(UTC).timestamp())
    rows = [(now - 86400 + 60 * at, at) for at in range(5)] + [(now - 60, 5), (now, 6)]
    assert lines_taken(table("time,a", rows)) == list(range(2, 9))


@pytest.mark.parametrize("bin", [None, "1m"])
def test_a_state_whose_last_time_is_in_the_future_goes_on(bin, tmp_path):
    manifest = {"warmup": 5, "detectors": {"pca-q": {}}} | ({"bin": bin} if bin else {})
    for name, start in (("a", START + FAR), ("b", START)):
        rows = [(start + 60 * at, 7 * at % 11, 3 * at % 7) for at in range(9)]
        (tmp_path / name).write_text("\n".join(table("time,a,b", rows)) + "\n")
        (tmp_path / "m.toml").write_text(tomli_w.dumps(manifest))
        arguments = [
            tmp_path / name,
            "-m",
            tmp_path / "m.toml",
            "--state",
            tmp_path / "s",
            "-o",
            tmp_path / "o",
        ]
        result = CliRunner().invoke(main, ["run", *map(str, arguments), *["--finish"] * (name == "b")])
        assert result.exit_code == 0, result.output
    assert (tmp_path / "o" / "scores.csv").read_text().count("2023-11-14T") == 9


def local(zone, start, minutes=20, count=24, form="%F %T"):
    instants = [start.replace(tzinfo=UTC) + timedelta(minutes=minutes * at) for at in range(count)]
    times = [instant.astimezone(ZoneInfo(zone)).strftime(form) for instant in instants]
    return table("time,a", [(time, 7 * at) for at, time in enumerate(times)])


def features(lines, tmp_path):
    (tmp_path / "local.csv").write_text("\n".join(lines) + "\n")
    return oddflow.features(tmp_path / "local.csv")


@pytest.mark.parametrize("minutes", [20, 60])
@pytest.mark.parametrize(
    ("zone", "start"),
    [("Europe/Paris", datetime(2023, 3, 25, 21)), ("America/Denver", datetime(2021, 3, 14, 5))],
)
def test_a_skipped_hour_is_no_gap_and_leaves_the_times_as_written(zone, start, minutes, tmp_path):
    lines = local(zone, start, minutes)
    rows = features(lines, tmp_path)
    assert [f"{time:%F %T},{value:.0f}" for time, value in rows.rows()] == lines[1:]
    assert "skip the hour" in Read(lines).said and "skip the hour" in Read(live(lines)).said


def test_an_hour_may_be_skipped_between_two_files(tmp_path):
    lines = local("Europe/Paris", datetime(2023, 3, 25, 21), count=36)
    paths = [tmp_path / name for name in "abc"]
    for path, part in zip(paths, (lines[1:13], lines[13:28], lines[30:]), strict=True):
        path.write_text("\n".join([lines[0], *part]) + "\n")
    assert oddflow.features(paths)["a"].fill_nan(None).is_null().arg_true().to_list() == [27, 28]


def test_a_counter_has_no_rate_across_a_skipped_hour():
    read = Read(local("Europe/Paris", datetime(2023, 3, 25, 19), count=30))
    chunk = oddflow.Chunk(read.values, read.columns, np.array(read.times, "datetime64[us]"))
    rates = Rates()
    rates.start(oddflow.Setup(columns=read.columns))
    expected = np.where(np.isin(np.arange(30), (0, 18)), np.nan, 7 / 1200)
    for found in (rates.transform(chunk), counters.as_rates(chunk, counters.started(read.values))):
        np.testing.assert_allclose(found[:, 0], expected)


def test_any_other_missing_hour_is_a_gap(tmp_path):
    spring = datetime(2023, 3, 25, 21)
    a_week_early = local("UTC", spring - timedelta(days=7))
    zoned = local("Europe/Paris", spring, form="%FT%TZ")
    longer = local("Europe/Paris", spring)
    for lines, absent in (
        (a_week_early[:16] + a_week_early[19:], 3),
        (zoned, 3),
        (longer[:13] + longer[14:], 4),
    ):
        assert features(lines, tmp_path)["a"].fill_nan(None).null_count() == absent


@pytest.mark.parametrize("cut", [10, 14, 15, 16])
def test_a_repeated_hour_loses_no_row_from_one_input_to_the_next(cut):
    lines, source = local("Australia/Sydney", datetime(2023, 4, 1, 11, 20)), Listening()
    first = Read(lines[: cut + 1], {"more": True}, source)
    second = Read([lines[0], *lines[cut + 1 :]], source=source)
    assert first.times + second.times == Read(live(lines)).times
    assert {*np.diff(first.times + second.times)} == {
        timedelta(minutes=20)
    } and "an hour later" in second.said


def test_spring_brings_the_times_back_to_those_written():
    lines = local("Europe/London", datetime(2022, 10, 29), minutes=60, count=3700)
    read = Read(lines)
    assert {*np.diff(read.times)} == {timedelta(hours=1)} and lines[-1].startswith(str(read.times[-1]))


def test_a_copy_of_a_row_in_that_hour_is_no_change_of_the_clock():
    lines = local("UTC", datetime(2023, 10, 28, 22))
    read = Read([*lines[:15], *lines[14:]])
    assert read.counts == {"duplicate_rows": 1} and str(read.times[-1]) in lines[-1]
