"""Each stage between a detector and a page can be a stranger's, and the others serve it as their own."""

import json

import numpy as np
import polars as pl
import pytest

import oddflow
from oddflow._core.contract.stateful import restore, snapshot

DAY = 96
EVENT = 5 * DAY + 40


class MovingAverage(oddflow.Detector):
    """Says only what it expected."""

    def start(self, setup):
        self.level = None

    def detect(self, chunk):
        expected = np.empty_like(chunk.values)
        for at, row in enumerate(chunk.values):
            expected[at] = self.level = row if self.level is None else self.level
            self.level = self.level + 0.3 * (row - self.level)
        return oddflow.Verdicts(expected=expected)


class LargestStep(oddflow.Detector):
    """Gives only a score: the largest relative change, of the steps where the columns only rise."""

    counters: bool = False

    def start(self, setup):
        self.reading = self.value = np.full(len(setup.columns), np.nan)

    def score_row(self, row):
        value = row - self.reading if self.counters else row
        score = np.max(np.abs(value - self.value) / (value + self.value + 1))
        self.reading, self.value = row, value
        return score


def loads(days=6):
    """Four links, every 15 minutes."""
    cycle = 1 + 0.3 * np.sin(2 * np.pi * np.arange(days * DAY) / DAY)
    return (
        cycle[:, None] * [4e6, 5e6, 6e6, 7e6] * np.random.default_rng(0).lognormal(0, 0.02, (days * DAY, 4))
    )


def run(values, manifest):
    times = np.datetime64("2024-03-04", "us") + np.arange(len(values)) * np.timedelta64(15, "m")
    frame = pl.DataFrame(values, list("abcdefghijklmnop"[: values.shape[1]])).with_columns(time=times)
    return oddflow.run(frame, {"warmup": 2 * DAY} | manifest)


def pages(result):
    found = (incident for incident in result.incidents if incident.severity != "info")
    return sorted((page.first_row, page.last_row, page.kind, page.contributors[0].column) for page in found)


def alone(detector, **parameters):
    return {"detectors": {"mine": {"use": detector, **parameters}}}


def with_rise(columns=1):
    values = loads()
    values[EVENT : EVENT + 4, columns] *= 3
    return values


RISE = (EVENT, EVENT + 3, "rise", "b")
any_detector = pytest.mark.parametrize("detector", [MovingAverage, LargestStep])


@any_detector
def test_an_outage_is_one_page_that_lasts_until_the_series_is_back(detector):
    values = loads()
    values[EVENT : EVENT + 30, 2] = 0
    result = run(values, alone(detector))
    assert pages(result) == [(EVENT, EVENT + 29, "outage", "c")]
    assert [incident.severity for incident in result.incidents if incident.kind == "outage"] == ["critical"]


@any_detector
def test_a_nightly_job_is_excused_and_the_same_rise_at_another_hour_is_not(detector):
    values = with_rise()
    values[np.isin(np.arange(len(values)) % DAY, range(8, 12)), 1] *= 3
    learned = 5 * DAY if detector is LargestStep else 0  # Its scores only begin after the warm-up.
    assert [page for page in pages(run(values, alone(detector))) if page[0] >= learned] == [RISE]


@pytest.mark.parametrize("manifest", [alone(MovingAverage), alone(LargestStep, counters=True)])
def test_counters_are_judged_and_told_as_rates(manifest):
    rates = with_rise()
    result = run(np.cumsum(900 * rates, axis=0).round(), manifest)
    assert pages(result) == [RISE]
    [page] = [incident for incident in result.incidents if incident.severity != "info"]
    assert page.contributors[0].observed == pytest.approx(rates[EVENT : EVENT + 4, 1].max())


def test_a_fall_in_a_counter_pages_though_it_makes_the_readings_easier_to_forecast():
    rates = loads()
    rates[EVENT : EVENT + 4, 1] *= 0.3
    result = run(np.cumsum(900 * rates, axis=0).round(), alone(MovingAverage))
    assert pages(result) == [(EVENT, EVENT + 3, "fall", "b")]


def test_a_forecaster_with_no_score_is_scored_by_its_residuals():
    assert run(with_rise(), alone(MovingAverage)).scores["mine.score"].arg_max() == EVENT


class Relative(oddflow.Calibrator):
    """A residual of `share` of the forecast is just worth a page."""

    share: float = 1.0

    def calibrate(self, scored):
        values = scored.table.values
        level = next(iter(scored.verdicts.values())).expected
        level = np.ones_like(values) if level is None else level
        moves = np.nan_to_num(np.abs(values / level - 1) / self.share) * (scored.results.status == 0)[:, None]
        return oddflow.Calibrated(dict.fromkeys(scored.verdicts, moves), values, level, moves)


@pytest.mark.parametrize(("share", "expected"), [(1.0, [RISE]), (2.5, [])])
def test_a_strangers_calibrator_decides_what_is_evidence(share, expected):
    manifest = alone(MovingAverage) | {"calibration": {"use": Relative, "share": share}}
    assert pages(run(with_rise(), manifest)) == expected


def test_a_calibrator_that_leaves_a_detector_out_is_blamed():
    class Forgetful(Relative):
        def calibrate(self, scored):
            return oddflow.Calibrated({}, *[scored.table.values] * 3)

    with pytest.raises(oddflow.OddflowError, match=r"calibration.*each detector's evidence"):
        run(loads(), alone(MovingAverage) | {"calibration": {"use": Forgetful}})


class PerSeries(oddflow.Tracker):
    """Never puts two series in one incident."""

    transient = ("policy",)

    def start(self, setup):
        self.policy = setup.policy

    def track(self, scored):
        for updates in scored.departures.values():
            for update in (update for update in updates if update.state != "open"):
                span = update.first_row, update.last_row
                bare = oddflow.Incident(update.row, *span, *span, update.peak_row, 0.0, update.detectors, ())
                yield self.policy.judge(bare, [update])


def test_a_strangers_tracker_regroups_and_keeps_the_built_in_severity_and_wording():
    def told(values, **tables):
        found = run(values, alone(MovingAverage) | tables).incidents
        return [
            (page.severity, page.summary.partition(" for ")[0]) for page in found if page.severity != "info"
        ]

    assert len(told(with_rise([1, 3]))) == 1
    assert sorted(told(with_rise([1, 3]), incidents={"use": PerSeries})) == sorted(
        told(with_rise(1)) + told(with_rise(3))
    )


class Mute(MovingAverage):
    """Expects whatever comes, and never alarms."""

    def detect(self, chunk):
        calm = np.zeros(len(chunk))
        return oddflow.Verdicts(calm, calm > 0, 1.0, expected=chunk.values)


class Weighing(oddflow.Fuser):
    by_vote = False
    both: bool = False

    def weigh(self, evidence):
        return (np.min if self.both else np.max)(list(evidence.values()), axis=0)

    def fuse(self, votes):
        return oddflow.Verdicts(np.zeros(len(votes)), np.zeros(len(votes), bool), 1.0)


class Voting(oddflow.Fuser):
    """As fusers were written before they could weigh."""

    both: bool = False

    def fuse(self, votes):
        count = (votes.alarm & votes.present).sum(axis=1)
        return oddflow.Verdicts(count, count > self.both, 1.0 + self.both)


@pytest.mark.parametrize("fuser", [Weighing, Voting])
@pytest.mark.parametrize(("both", "expected"), [(False, [RISE]), (True, [])])
def test_a_fusers_weighing_or_its_vote_decides_what_pages(fuser, both, expected):
    detectors = {"mine": {"use": MovingAverage}, "mute": {"use": Mute}}
    assert (
        pages(run(with_rise(), {"detectors": detectors, "fuser": {"use": fuser, "both": both}})) == expected
    )


class Departing(oddflow.Detector):
    """Follows the first column by itself, as the release before the calibrators asked, with a blind score."""

    def detect(self, chunk):
        states = {EVENT: "open", EVENT + 4: "back"}
        departures = [
            oddflow.Departure(row, "a", states[row], EVENT, min(row, EVENT + 3), EVENT, 3.0, 2e6, 4e6, "fade")
            for row in chunk.rows.tolist()
            if row in states
        ]
        return oddflow.Verdicts(np.zeros(len(chunk)), departures=departures)


@pytest.mark.parametrize(
    "more", [{}, {"extends": "default"}, {"extends": "default", "nodes": {"pattern": "(.)"}}]
)
def test_a_detector_that_gives_departures_pages_alone_and_beside_others(more):
    values = loads()
    values[EVENT + 30 : EVENT + 40, 2] = 0
    found = pages(run(values, alone(Departing) | more))
    assert found == [(EVENT, EVENT + 3, "fade", "a"), (EVENT + 30, EVENT + 39, "outage", "c")]


@pytest.mark.parametrize("later", ["rise", "outage"])
@pytest.mark.parametrize("width", [1, 12], ids=["long", "vast"])
def test_an_open_incident_does_not_swallow_a_later_event_on_another_series(width, later):
    values = np.tile(loads(), 4) * np.random.default_rng(1).lognormal(0, 0.02, (6 * DAY, 16))
    values[EVENT - 30 : EVENT + 30, :width] *= 4
    values[EVENT : EVENT + 4, 15] *= 3 if later == "rise" else 0
    first, second = pages(run(values, {"extends": "default"}))
    assert first[:3] == (EVENT - 30, EVENT + 29, "rise") and first[3] != "p"
    assert second == (EVENT, EVENT + 3, later, "p")


@pytest.mark.parametrize("stages", [(1.15, 1.5, 4, 0), (3, 0, 3, 1.5), (0.8, 0.5, 0, 0)])
def test_an_event_that_worsens_in_stages_never_pages_twice_with_one_start(stages):
    values = loads()[:, :1]
    values[EVENT : EVENT + 32, 0] *= np.repeat(stages, 8)
    found = pages(run(values, {"extends": "default"}))
    assert len(found) == 1 and EVENT <= found[0][0] <= EVENT + 16


@pytest.mark.parametrize("after", [2, 10])
def test_all_data_stopping_during_a_vast_rise_is_a_silence_that_ends_with_the_data(after):
    values = loads()
    values[EVENT : EVENT + after] *= 5
    values[EVENT + after : EVENT + 30] = np.nan
    [silence] = [found for found in run(values, {"extends": "default"}).incidents if found.kind == "silence"]
    assert (silence.last_row, silence.severity, silence.subjects) == (EVENT + 29, "critical", ())


def test_a_link_that_was_lost_during_a_silence_pages_by_itself():
    values = loads()
    values[EVENT : EVENT + 10], values[EVENT + 10 : EVENT + 50, 2] = np.nan, 0
    found = [page for page in run(values, {"extends": "default"}).incidents if page.severity != "info"]
    assert [(page.kind, page.last_row) for page in found] == [("silence", EVENT + 9), ("outage", EVENT + 49)]


def test_a_silence_is_accepted_after_the_stated_time_however_the_rows_arrive():
    values = loads()
    values[EVENT - 100 :, 0] = np.nan
    assert pages(run(values, {"extends": "default"})) == [(EVENT - 100, EVENT - 100 + DAY, "silence", "a")]


@pytest.mark.parametrize(("seconds", "silences"), [(8, 0), (20, 1)])
def test_a_pause_of_a_few_seconds_is_no_silence_however_fine_the_bins(seconds, silences):
    values = 1000 + np.random.default_rng(0).normal(size=(600, 2))
    values[400 : 400 + 5 * seconds] = np.nan
    times = np.datetime64("2024-03-04", "us") + np.arange(600) * np.timedelta64(200, "ms")
    found = oddflow.run(pl.DataFrame(values, ["a", "b"]).with_columns(time=times)).incidents
    assert [incident.kind for incident in found].count("silence") == silences


def eventful():
    """Outages, rises, falls and gaps of any length, in one link or in all. The last column is a counter."""
    values, random = loads(4), np.random.default_rng(2)
    for factor in (0, 4, np.nan, 0.4, 0, np.nan, 3, 1.5):
        first, length = random.integers(DAY, 4 * DAY - 5), random.choice([1, 3, 10, 40])
        values[first : first + length, random.integers(4) if random.random() < 0.7 else slice(4)] *= factor
    values[:, 3] = np.where(np.isnan(values[:, 3]), np.nan, np.nancumsum(values[:, 3]).round())
    return values


@pytest.mark.parametrize("manifest", [{"extends": "default"}, alone(MovingAverage), alone(LargestStep)])
def test_incidents_are_the_same_in_any_chunks_across_restarts_and_live(manifest):
    values = eventful()
    times = np.datetime64("2024-03-04", "us") + np.arange(len(values)) * np.timedelta64(15, "m")

    def closed(edges, restarts=False, live=False):
        streams = iter(lambda: oddflow.Stream(manifest | {"warmup": DAY}, live=live), None)
        stream, found = next(streams), []
        for rows in np.split(np.arange(len(values)), edges):
            found += stream.push(values[rows], times[rows]).incidents
            if restarts:
                tree, arrays = snapshot(stream)
                restore(stream := next(streams), json.loads(json.dumps(tree)), arrays)
        found = [each.to_dict() for each in (*found, *stream.finish().incidents) if each.state == "closed"]
        rounded = json.loads(json.dumps(found), parse_float=lambda number: f"{float(number):.5g}")
        return sorted(rounded, key=lambda fields: fields["id"])

    whole = closed([])
    assert sum(fields["severity"] != "info" for fields in whole) >= 3
    assert closed(np.cumsum([1, 7, 2, 21] * 12), live=True) == whole
    assert closed(np.cumsum([23, 50, 3] * 5), restarts=True) == whole
