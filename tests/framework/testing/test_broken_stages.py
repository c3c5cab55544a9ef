"""Each check, proved by a detector, an extractor or a fuser that is broken in just that way."""

import itertools
from collections import deque
from typing import ClassVar

import attrs
import numpy as np
import polars as pl
import pytest

import oddflow
from oddflow.testing._subject import subjects
from oddflow.testing._suite import outcomes
from tests.toys import Distance, Following, Jump, Lagging


class Sound(oddflow.Detector):
    def start(self, setup):
        self.mean = None

    def score_row(self, row):
        if self.mean is None:
            self.mean = row.copy()
            return np.nan
        score = np.abs(row - self.mean).sum()
        self.mean += 0.05 * (row - self.mean)
        return score


class Windowed(Sound):
    window: int = 700

    def start(self, setup):
        super().start(setup)
        self.rows, self.random = deque(maxlen=self.window), np.random.default_rng(setup.seed)

    def score_row(self, row):
        self.rows.append(row)
        return super().score_row(row) + self.random.random()


class PeeksAtTheNextRow(Distance):
    def detect(self, chunk):
        score = super().detect(chunk)
        return np.maximum(score, np.append(score[1:], 0))


class UsesTheChunksMean(Distance):
    def detect(self, chunk):
        return super().detect(chunk) + 0.001 * chunk.values.mean()


class LooksOneRowAhead(Distance):
    delay = 1

    def start(self, setup):
        self.held = np.empty(0)

    def detect(self, chunk):
        scores = np.append(self.held, super().detect(chunk))
        self.held = scores[-1:].copy()
        return scores[:-1] + scores[1:]

    def flush(self):
        return self.held


class HidesItsDelay(LooksOneRowAhead):
    delay = 0


class WaitsForEverything(Sound):
    delay = None


class CountsCalls(Distance):
    def start(self, setup):
        self.calls = 0

    def detect(self, chunk):
        self.calls += 1
        return super().detect(chunk) + self.calls


class StoresEveryRow(Distance):
    def start(self, setup):
        self.rows = []

    def detect(self, chunk):
        self.rows.append(chunk.values)
        return super().detect(chunk)


class StoresInATransient(StoresEveryRow):
    transient = ("rows",)


class StoresInAClosure(Distance):
    transient = ("keep",)

    def start(self, setup):
        scores = bytearray()
        self.keep = lambda new: scores.extend(new.astype(np.float32).tobytes())

    def detect(self, chunk):
        self.keep(scores := super().detect(chunk))
        return scores


LOG = []


class StoresInAGlobal(Distance):
    def detect(self, chunk):
        LOG.append(chunk.values.tobytes())
        return super().detect(chunk)


class StoresInADoublingBuffer(Distance):
    def start(self, setup):
        self.buffer, self.used = np.zeros(16), 0

    def detect(self, chunk):
        self.used += len(chunk)
        while self.used > len(self.buffer):
            self.buffer = np.resize(self.buffer, 2 * len(self.buffer))
        return super().detect(chunk)


class ForgetsItsMean(Sound):
    transient = ("mean",)


class ForgetsItsCounter(Sound):
    def start(self, setup):
        super().start(setup)
        self.count = 0

    def get_state(self):
        return {"mean": self.mean}

    def score_row(self, row):
        self.count += 1
        return super().score_row(row) + min(self.count, 50)


class HoldsAnObject(Sound):
    def start(self, setup):
        super().start(setup)
        self.counter = itertools.count()


class ScoresZeroAtFirst(Sound):
    def score_row(self, row):
        return np.nan_to_num(super().score_row(row))


class ScoresZeroAfterOneNan(Sound):
    def start(self, setup):
        super().start(setup)
        self.count = 0

    def score_row(self, row):
        self.count += 1
        return super().score_row(row) * (self.count > 10)


class FitsToZeros(Distance):
    def fit(self, warmup):
        super().fit(warmup)
        return np.zeros(len(warmup))


class Unseeded(Distance):
    def detect(self, chunk):
        return super().detect(chunk) + np.random.default_rng().random(len(chunk))


class SubtractsInPlace(Distance):
    def detect(self, chunk):
        values = chunk.values
        values -= self.mean
        return np.abs(values).sum(axis=1)


class ReplacesTheValues(Distance):
    def detect(self, chunk):
        chunk.values = chunk.values - self.mean
        return np.abs(chunk.values).sum(axis=1)


class DividesByTheDeviation(oddflow.Detector):
    def fit(self, warmup):
        self.mean, self.deviation = warmup.values.mean(axis=0), warmup.values.std(axis=0)

    def detect(self, chunk):
        return np.abs((chunk.values - self.mean) / self.deviation).sum(axis=1)


class InvertsTheCovariance(Distance):
    def fit(self, warmup):
        super().fit(warmup)
        np.linalg.inv(np.cov(warmup.values.T))


class LetsNanIntoItsMean(Sound):
    accepts_missing = True


class Inverted(Distance):
    def detect(self, chunk):
        return -super().detect(chunk)


class ScoresAtRandom(oddflow.Detector):
    def start(self, setup):
        self.random = np.random.default_rng(setup.seed)

    def detect(self, chunk):
        return self.random.random(len(chunk))


class NeverAlarms(Distance):
    limit = 1e30


class GivesAScoreForEachCell(Distance):
    def detect(self, chunk):
        return chunk.values


class NeverKnows(Distance):
    def detect(self, chunk):
        return np.full(len(chunk), np.nan)


class WaivesNothingKnown(Distance):
    waives: ClassVar = {"casual": "a slip of the pen"}


class CentresEachChunk(oddflow.Extractor):
    def transform(self, data):
        return data.values - data.values.mean(axis=0)


class FirstChangeIsZero(oddflow.Extractor):
    def start(self, setup):
        self.last = None

    def transform(self, data):
        before, self.last = data.values[:1] if self.last is None else self.last, data.values[-1:].copy()
        return np.diff(data.values, axis=0, prepend=before)


class PeeksInAChannel(oddflow.Extractor):
    channels = ("rises",)

    def transform(self, data):
        rises = np.diff(data.values, axis=0, append=0) > 0
        return oddflow.Chunk(data.values, data.columns, channels={"rises": rises})


class IgnoresItsInput(oddflow.Extractor):
    def transform(self, data):
        return np.ones_like(data.values)


class Packets(oddflow.Extractor):
    takes = "records"

    def start(self, setup):
        self.open = {}

    def transform(self, data):
        for start, packets in data.frame.group_by(pl.col("bin").dt.epoch()).agg(pl.sum("packets")).rows():
            self.open[start] = self.open.get(start, 0) + packets
        totals = [self.open.pop(start, 0) for start in data.closed.astype(np.int64).tolist()]
        return oddflow.Chunk(np.array(totals, float)[:, None], ("packets",))


class ForgetsTheOpenBin(Packets):
    transient = ("open",)


class DropsTheOpenBin(Packets):
    def transform(self, data):
        self.open = {}
        return super().transform(data)


class Contrast(oddflow.Extractor):
    takes = "images"
    blank: ClassVar = np.nan

    def transform(self, data):
        values = [[self.blank if one is None else one.std() for one in frame] for frame in data.frames]
        return oddflow.Chunk(np.array(values), data.cameras)


class NoPictureIsZero(Contrast):
    blank = 0.0


class DarkensThePictures(Contrast):
    def transform(self, data):
        for picture in itertools.chain(*data.frames):
            if picture is not None:
                picture //= 2
        return super().transform(data)


class Mean(oddflow.Fuser):
    def fuse(self, votes):
        return np.nanmean(votes.score, axis=1)


class AbsentIsZero(oddflow.Fuser):
    def fuse(self, votes):
        return np.nan_to_num(votes.score).mean(axis=1)


class AbsentIsNan(oddflow.Fuser):
    def fuse(self, votes):
        return votes.score.max(axis=1)


class ScalesByTheChunk(Mean):
    def fuse(self, votes):
        return super().fuse(votes) + 0.01 * np.nanmax(votes.score)


class SortsTheVotes(Mean):
    def fuse(self, votes):
        votes.score.sort(axis=1)
        return super().fuse(votes)


class TakesAnArgument(Sound):
    def __init__(self, gain=0.05):
        self.gain = gain


class KeepsItsColumnsInPlace(Following):
    def change_columns(self, columns, previous):
        super().change_columns(columns, np.sort(previous))


class Runs(oddflow.Tracker):
    def start(self, setup):
        self.first = None

    def track(self, scored):
        for row, alarm in enumerate(scored.results.alarm.tolist(), scored.results.first_row):
            if self.first is not None and not alarm:
                yield oddflow.Incident(
                    self.first, self.first, row - 1, self.first, row - 1, self.first, 1.0, (), ()
                )
            self.first = (self.first or row) if alarm else None


class ForgetsTheOpenRun(Runs):
    transient = ("first",)


class EndsRunsWithTheChunk(Runs):
    def track(self, scored):
        self.first = None
        return super().track(scored)


class FindsNoEvidence(oddflow.Calibrator):
    def calibrate(self, scored):
        raise NotImplementedError


class FollowsNothing(oddflow.Follower):
    def follow(self, scored, calibrated):
        return {}


class CountsItsJudgements(oddflow.Policy):
    def start(self, setup):
        self.count = 0

    def judge(self, incident, departures):
        self.count += 1
        return attrs.evolve(incident, importance=float(self.count))


FAULTS = {
    FindsNoEvidence: "runs",
    FollowsNothing: "reports-obvious-anomaly",
    CountsItsJudgements: "chunk-invariant",
    TakesAnArgument: "parameters",
    KeepsItsColumnsInPlace: "follows-series",
    Runs: "",
    ForgetsTheOpenRun: "resumable",
    EndsRunsWithTheChunk: "chunk-invariant",
    PeeksAtTheNextRow: "causal chunk-invariant",
    UsesTheChunksMean: "causal chunk-invariant",
    HidesItsDelay: "runs",
    WaitsForEverything: "causal",
    CountsCalls: "chunk-invariant",
    StoresEveryRow: "bounded",
    StoresInATransient: "bounded",
    StoresInAClosure: "bounded",
    StoresInAGlobal: "bounded",
    StoresInADoublingBuffer: "bounded",
    ForgetsItsMean: "resumable",
    ForgetsItsCounter: "resumable",
    HoldsAnObject: "resumable",
    ScoresZeroAtFirst: "honest",
    ScoresZeroAfterOneNan: "honest",
    FitsToZeros: "honest",
    Unseeded: "deterministic",
    SubtractsInPlace: "leaves-input-unchanged",
    ReplacesTheValues: "leaves-input-unchanged",
    DividesByTheDeviation: "takes-constant-columns",
    InvertsTheCovariance: "takes-constant-columns",
    LetsNanIntoItsMean: "takes-missing-values",
    Inverted: "finds-obvious-anomaly",
    ScoresAtRandom: "finds-obvious-anomaly",
    NeverAlarms: "finds-obvious-anomaly",
    GivesAScoreForEachCell: "runs",
    NeverKnows: "runs",
    WaivesNothingKnown: "waives",
    CentresEachChunk: "causal chunk-invariant",
    FirstChangeIsZero: "honest",
    PeeksInAChannel: "causal chunk-invariant",
    IgnoresItsInput: "finds-obvious-anomaly",
    ForgetsTheOpenBin: "resumable",
    DropsTheOpenBin: "chunk-invariant",
    NoPictureIsZero: "honest",
    DarkensThePictures: "leaves-input-unchanged",
    AbsentIsZero: "honest",
    AbsentIsNan: "honest takes-missing-values",
    ScalesByTheChunk: "causal chunk-invariant",
    SortsTheVotes: "leaves-input-unchanged",
    **dict.fromkeys(
        [Sound, Windowed, Distance, Jump, LooksOneRowAhead, Lagging, Packets, Contrast, Mean], ""
    ),
}


def failures(plugin):
    with subjects(plugin, {}) as (subject,):
        return {outcome.name: outcome.detail for outcome in outcomes(subject) if outcome.status == "failed"}


@pytest.mark.parametrize("plugin", FAULTS, ids=lambda plugin: plugin.__name__)
def test_fails_the_checks_of_its_fault_and_no_other(plugin):
    found = failures(plugin)
    assert list(found) == FAULTS[plugin].split(), found


@pytest.mark.parametrize(
    ("plugin", "words"),
    [
        (StoresInATransient, "most of it in `self.rows`"),
        (HoldsAnObject, "HoldsAnObject.counter holds a count, which cannot be saved"),
        (InvertsTheCovariance, "test_broken_stages.py, line"),
        (SubtractsInPlace, "Work on a copy"),
    ],
)
def test_a_failure_names_the_place_to_fix(plugin, words):
    assert words in "".join(failures(plugin).values())
