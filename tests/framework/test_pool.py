"""Nodes by the hundred are scored in blocks, and share their thresholds and their fuser."""

import weakref

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import oddflow
from oddflow._core.contract.messages import Journal
from oddflow._scale import nodes, pool
from oddflow._service.state import background, store
from oddflow._service.state.checkpoint import Checkpoint
from tests.services import manifest_in, outputs, table_lines, write
from tests.toys import Following, Splitting, noise

NODES, ROWS = 130, 120
MANIFEST = {
    "warmup": 20,
    "detectors": {"one": {"use": Splitting}, "two": {"use": Splitting}},
    "fuser": {"use": "calibrated-sum"},
    "nodes": {"fuser": {"n": 8}},
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(pool, "_BLOCK_COLUMNS", 100)


def table(first=0, end=ROWS, count=NODES):
    """A node's two columns lie far apart. Ten nodes rise together in row 90, and one falls silent."""
    values = noise(ROWS, 2 * NODES)
    values[90, 120:130] += 30
    values[40:50, [7, NODES + 7]] = values[60] = np.nan
    frame = pl.DataFrame(values, [f"n{node}/{name}" for name in "xy" for node in range(NODES)])
    return frame[first:end].select(f"n{node}/{name}" for name in "xy" for node in range(count))


def test_scores_are_those_of_each_node_alone_and_the_nodes_are_named(monkeypatch):
    alone = oddflow.run(table(), {"warmup": 20, "detectors": {"one": {"use": Following}}}).scores
    calls, detect = [], Splitting.detect
    monkeypatch.setattr(Splitting, "detect", lambda *given: calls.append(1) or detect(*given))
    result = oddflow.run(table(), MANIFEST)
    assert len(calls) == 3 * 2 * 2  # Blocks, detectors, and the warm-up and the rest.
    assert result.scores["status"].equals(alone["status"])
    np.testing.assert_allclose(result.scores["one.score"], alone["score"])
    [incident] = [one for one in result.incidents if one.first_row <= 90 <= one.last_row]
    assert set(incident.nodes) >= {f"n{node}" for node in range(120, 130)}
    assert incident.contributors[0].column in {f"n{node}/x" for node in range(120, 130)}
    assert result.scores["alarm"].sum() <= 3


@pytest.mark.parametrize("first_nodes", [NODES, 110, 20])
def test_restarts_change_nothing_as_nodes_come(tmp_path, first_nodes):
    parts = [table(0, 10, first_nodes), table(10, 45, first_nodes), table(45, 70), table(70)]
    runs = [oddflow.run(part, MANIFEST, state=tmp_path, finish=part is parts[-1]) for part in parts]
    for at, part in enumerate(parts):
        part.write_parquet(tmp_path / f"{at}.parquet")
    unbroken = oddflow.run(sorted(tmp_path.glob("*.parquet")), MANIFEST).scores
    assert_frame_equal(pl.concat(run.scores for run in runs), unbroken)
    assert unbroken["alarm"][90] and unbroken["one.score"][90] > 25


def test_a_detector_may_be_added(tmp_path):
    oddflow.run(table(0, 70), MANIFEST | {"detectors": {"one": {"use": Splitting}}}, state=tmp_path)
    scores = oddflow.run(table(70), MANIFEST, state=tmp_path, finish=True).scores
    assert scores["one.score"].equals(oddflow.run(table(), MANIFEST).scores["one.score"][70:])
    assert scores["two.score"].count() == 50 and scores["alarm"][20]


def test_a_large_state_is_written_in_the_background_as_it_was(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_LARGE_BYTES", 1)
    header, rows = table_lines()
    files = [write(tmp_path / f"{at}.csv", header, rows[at : at + 50]) for at in range(0, 200, 50)]
    command = ("run", *files, "-m", manifest_in(tmp_path))
    cli(*command, "-o", "unbroken")
    forks, save = [], store.Store.save

    def save_or_fail(self, checkpoint, *, wait=True):
        assert not (wait and forks), "killed before the last checkpoint"
        if wait or not forks:
            save(self, checkpoint, wait=wait)
            forks.extend([] if wait else [self.is_busy()])

    with monkeypatch.context() as patch:
        patch.setattr(store.Store, "save", save_or_fail)
        assert "killed before" in cli(*command, "-o", "out", "--state", "state", "--checkpoint", "0s").stderr
    resumed = cli(*command, "-o", "out", "--state", "state", "--finish")
    assert "skipped 50 rows" in resumed.stderr and len(forks) == 1
    assert outputs("out") == outputs("unbroken")


@pytest.mark.parametrize("use", ["innovation", "seasonal", "shift", "baseline", "relation"])
def test_a_built_in_scores_each_node_as_it_would_alone(use, monkeypatch):
    values = pl.DataFrame(100 + noise(150, 6), [f"{node}/{name}" for node in "ab" for name in "xyz"])
    manifest = {"warmup": 60, "detectors": {"d": {"use": use}}, "nodes": {}}
    alone = oddflow.run(values, manifest).scores["d.score"]
    monkeypatch.setattr(nodes, "_LEAST_POOLED", 1)
    pooled = oddflow.run(values, manifest).scores["d.score"]
    np.testing.assert_allclose(pooled, alone, atol=1e-9)


@pytest.mark.parametrize(
    ("more", "pages"),
    [({"nodes": {}}, True), ({"nodes": {"fuser": {"n": "all"}}}, False), ({"fuser": {"n": "all"}}, False)],
)
def test_departures_make_no_page_that_a_vote_has_turned_down(more, pages):
    class Departing(oddflow.Detector):
        def detect(self, chunk):
            far = chunk.values[:, 0] > 50
            news = [
                oddflow.Departure(row, chunk.columns[0], "open", row, row, row, 5.0, 99.0, 0.0)
                for row in chunk.rows[far].tolist()
            ]
            return oddflow.Verdicts(chunk.values[:, 0], far, 50.0, departures=news)

    values = noise(60, 2)
    values[40, 0] = 99
    detectors = {"d": {"use": Departing}} | (
        {"calm": {"use": Following, "limit": 1e3}} if "fuser" in more else {}
    )
    result = oddflow.run(pl.DataFrame(values, ["a/x", "b/x"]), {"warmup": 20, "detectors": detectors} | more)
    assert [incident.severity != "info" for incident in result.incidents] == [pages]


def test_the_fuser_learns_anew_when_a_detector_joins_after_its_own_warmup(tmp_path):
    class Hungry(Splitting):
        min_warmup = 25

    first = {"one": {"use": Splitting}}
    more = {f"more{at}": {"use": Hungry} for at in range(4)}
    oddflow.run(table(0, 30), MANIFEST | {"detectors": first}, state=tmp_path)
    after = MANIFEST | {"detectors": first | more, "warmup": 25}
    scores = oddflow.run(table(30), after, state=tmp_path, finish=True).scores
    assert scores["more0.score"].count() == 64
    assert scores["alarm"].cast(bool).arg_true().to_list() == [60]


class Level(oddflow.Detector):
    """Each node's first column is its score."""

    accepts_missing = True
    transient = ("edges",)
    edges = None

    def split_columns(self, edges):
        self.edges = edges

    def detect(self, chunk):
        return chunk.values[:, 0 if self.edges is None else self.edges[:-1]]


class Total(oddflow.Fuser):
    def fuse(self, votes):
        return np.nansum(votes.score, axis=1)


@pytest.mark.parametrize("cut", [None, 3, 150])
@pytest.mark.parametrize(
    ("count", "more"),
    [
        (NODES, {"nodes": {"fuser": {"n": 60}}}),
        (NODES, {"nodes": {"fuser": {"n": 60}}, "fuser": {"use": Total}}),
        (3, {"nodes": {"fuser": {"use": Total}}}),
        (1, {"warmup": 0}),
    ],
    ids=["pooled", "pooled fuser", "nodes' fuser", "no warm-up"],
)
def test_every_threshold_accepts_a_change_after_the_stated_time(count, more, cut, tmp_path):
    values = noise(900, count)
    values[200:] += 30
    times = np.datetime64("2024-01-01", "us") + np.arange(900) * np.timedelta64(1, "m")
    frame = pl.DataFrame(values, [f"n{node}/x" for node in range(count)]).with_columns(time=times)
    manifest = {"warmup": 100, "accept_after": "500m", "detectors": {"d": {"use": Level}}} | more
    if cut:
        oddflow.run(frame[:cut], manifest, state=tmp_path)
    alarm = oddflow.run(frame[cut:], manifest, state=tmp_path, finish=True).scores["alarm"][-700:]
    assert alarm[:480].sum() == 480 and alarm[600:].sum() <= 5


def test_a_block_lets_go_of_its_warmup_before_the_next_is_fitted(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 1)
    warmups, held = [], []

    class Fitted(Splitting):
        def fit(self, warmup):
            held.append(sum(one() is not None for one in warmups))
            warmups.append(weakref.ref(warmup.values.base))
            self.detect(warmup)

    oddflow.run(table(0, 20), {"warmup": 20, "detectors": {"one": {"use": Fitted}}, "nodes": {}})
    assert held == [0, 0, 0]


def test_the_background_writer_spoils_no_array_by_giving_up_another(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_LARGE_BYTES", 1)
    alone, twice, whole, woven, split = (np.arange(1.0, 20_001) + at for at in range(5))
    views = [whole[:3000], whole[9000:12_000], whole, woven[::2], woven[1::2], split[:9001], split[9001:]]
    arrays = [alone, twice, twice, *views, np.frombuffer(alone.tobytes()), alone[:0]]
    expected = [array.copy() for array in arrays]
    assert background._sole_pages(arrays).keys() == {id(alone), *map(id, views[-2:])}
    kept = store.Store(tmp_path, Journal())
    kept.save(
        Checkpoint({}, {"first": (1, arrays[:2]), "none": (2, []), "rest": (3, arrays[2:])}), wait=False
    )
    assert kept._writing is not None and not kept.is_busy(wait=True)
    np.testing.assert_equal(kept.load().arrays, expected)
    np.testing.assert_equal(arrays, expected)
