"""`esd-d` against `esd`, its gossip against matrix products, and its nodes on Dask workers."""

import gc
import socket

import numpy as np
import pytest
from click.testing import CliRunner

import oddflow
from oddflow._cli import main
from oddflow._core.contract.stateful import restore, snapshot
from oddflow_plugins.detectors.esd import Esd
from oddflow_plugins.detectors.esd_d import EsdD, gossip, graph, placement
from oddflow_plugins.detectors.esd_d.network import Network, metropolis_weights
from tests.toys import noise

COLUMNS = ("a/in", "b/in", "c>a", "a/out", "d", "b/out")
VALUES = 50 + noise(140, 6) * [9, 6, 4, 3, 2, 1] @ np.linalg.qr(noise(6, 6))[0]
ROWS = oddflow.Chunk(VALUES, COLUMNS)
SEARCH = {"window": 30, "stride": 20}
LINE = [("a", "relay"), ("relay", "b"), ("b", "c"), ("c", "d")]


def fitted(detector, rows=ROWS):
    detector.start(oddflow.Setup(rows.columns))
    detector.fit(rows[:80])
    return detector


def assert_same(one, other, rtol):
    for name in other.extras:
        np.testing.assert_allclose(one.extras[name], other.extras[name], rtol, rtol, err_msg=name)
    np.testing.assert_allclose(one.score, other.score, rtol=rtol)
    np.testing.assert_allclose(one.share, other.share, atol=rtol * other.share.max())


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"nodes": 1},
        {"nodes": 2},
        {"nodes": 9},
        {"nodes": 9, "sums": "tree"},
        {"edges": LINE},
        {"edges": [(1, 2), (2, 3), (3, 3)]},
    ],
)
def test_it_gives_getesds_k_theta_and_residuals(layout):
    central = fitted(Esd(**SEARCH)).detect(ROWS[80:])
    assert_same(fitted(EsdD(**SEARCH, **layout)).detect(ROWS[80:]), central, 1e-5)


def test_it_agrees_on_real_traffic(shared_data):
    values = np.loadtxt(shared_data / "abilene/week.csv", delimiter=",", skiprows=1, usecols=range(1, 145))
    rows = oddflow.Chunk(values, tuple(map(str, range(144))))
    assert_same(*(fitted(kind(), rows).detect(rows[80:140]) for kind in (EsdD, Esd)), 1e-4)


def test_gossip_equals_products_with_doubly_stochastic_weights_on_the_edges():
    neighbours = graph.barabasi_albert(30, seed=1)
    assert sum(map(len, neighbours)) == 2 * (1 + 2 * 28)
    W, network = metropolis_weights(neighbours), Network(neighbours, 1e-6)
    np.testing.assert_allclose([W.sum(axis=0), W.sum(axis=1)], 1)
    assert [np.flatnonzero(row).tolist() for row in W - np.diag(W.diagonal())] == list(
        map(sorted, neighbours)
    )
    assert all(network.parents[node] in neighbours[node] for node in network.order)
    parts = held = before = noise(30, 4) ** 2
    for momentum in network.momenta[:3]:
        held, before = momentum * W @ held + (1 - momentum) * before, held
    edges = network.starts, network.others, network.weights
    np.testing.assert_allclose(gossip.average(parts.copy(), parts.copy(), *edges, network.momenta[:3]), held)
    np.testing.assert_allclose(network.total(parts), parts.sum(axis=0), rtol=3e-6)


def test_sums_along_the_tree_are_exact_and_cross_each_of_its_edges_twice():
    network, parts = Network(graph.barabasi_albert(30, seed=1), 0.1, exact=True), noise(30, 4)
    np.testing.assert_allclose(network.total(parts), parts.sum(axis=0), rtol=1e-13)
    assert network.sent == 4 * 8 * 2 * 29


def test_bytes_are_counted():
    # Two nodes need one round, a message each way, and one more to agree: three numbers for each sum.
    detector, counts = EsdD(**SEARCH, nodes=2, tolerance=1e-6), []
    detector.count = lambda name, amount: counts.append(amount)
    extras = fitted(detector).detect(ROWS[80:]).extras
    searching = np.arange(60) % 20 == 0
    np.testing.assert_array_equal(extras["bytes"][~searching], 3 * 8 * (extras["k"][~searching] + 1))
    assert (extras["bytes"][searching] > 3 * 8 * 30 * extras["k"][searching]).all()
    assert sum(counts) == extras["bytes"].sum() == detector.network.sent


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_edge_file_is_read_as_people_save_it(tmp_path, encoding):
    (tmp_path / "edges").write_bytes('# core\r\n"Zürich"; New York;\r\n,,\r\n1 2\r\n'.encode(encoding))
    assert graph.read_edges(tmp_path / "edges") == [("Zürich", "New York"), ("1", "2")]


def test_columns_go_to_the_nodes_that_they_name():
    names, _ = graph.from_edges(LINE)
    assert [names[owner] for owner in graph.owners_of(COLUMNS, names)] == list("abcadb")
    with pytest.raises(oddflow.ManifestError, match="no node holds the column 'd'"):
        fitted(EsdD(edges=LINE[:-1]))


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ("edges = [[0, 1], [2, 3]]", "disconnected"),
        ("edges = [[0, 1], [1, 2]]\nnodes = 4", "disconnected"),
        ('edges = "split.txt"', "disconnected"),
        ('edges = "weighted.txt"', "line 2"),
        ('edges = "absent.txt"', "cannot be read"),
        ("edges = []", "empty"),
    ],
)
def test_a_bad_graph_is_refused_before_any_data(tmp_path, keys, complaint):
    (tmp_path / "split.txt").write_text("# two islands\na,b\nc d\n")
    (tmp_path / "weighted.txt").write_text("a,b\nb,c,0.5\n")
    (tmp_path / "m.toml").write_text(f"[detectors.esd-d]\n{keys}\n")
    result = CliRunner().invoke(main, ["validate", str(tmp_path / "m.toml")])
    assert result.exit_code == 2
    assert complaint in " ".join(result.output.split())


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        yield cluster
        gc.collect()  # A detector's client closes with it, and should go before the cluster.


def test_lost_workers_change_no_result(cluster):
    options, notices = SEARCH | {"max_components": 2, "refit_every": 25}, []
    remote, local = EsdD(**options, scheduler=cluster.scheduler_address), fitted(EsdD(**options))
    remote.notice = notices.append
    assert_same(fitted(remote).detect(ROWS[80:90]), local.detect(ROWS[80:90]), 1e-9)
    for worker, rows in zip(list(cluster.workers.values()), (ROWS[90:110], ROWS[110:]), strict=True):
        cluster.sync(worker.close)
        assert_same(remote.detect(rows), local.detect(rows), 1e-9)
    assert "rebuilt on the others" in notices[0]
    assert "in this process" in notices[-1]


def test_nodes_on_workers_hold_only_their_columns_and_change_nothing(cluster):
    scheduler = cluster.scheduler_address
    options = SEARCH | {"edges": LINE, "max_components": 3}
    remote, local = fitted(EsdD(**options, scheduler=scheduler)), fitted(EsdD(**options))
    assert_same(remote.detect(ROWS[80:110]), local.detect(ROWS[80:110]), 1e-9)
    hosts = remote.search.samples.nodes.place.hosts
    assert len({host._address for host in hosts}) == 2
    for host, own in zip(hosts, ([0, 3, 1, 5], [2, 4]), strict=True):
        held = host.save().result()
        np.testing.assert_array_equal(held["recent"].T, VALUES[80:110, own])
        assert {len(array) for array in held.values()} == {len(own)}

    resumed = EsdD(**options, scheduler=scheduler)
    resumed.start(oddflow.Setup(COLUMNS))
    restore(resumed, *snapshot(remote))
    assert_same(resumed.detect(ROWS[110:130]), local.detect(ROWS[110:130]), 1e-9)


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(placement, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(oddflow.ManifestError, match="no Dask scheduler answers"):
            fitted(EsdD(scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}"))
