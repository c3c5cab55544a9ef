import json
import shlex
import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import oddflow
from oddflow._core.contract.messages import Journal
from oddflow._input.manifests.loading import load_manifest
from oddflow._service.watcher import Watcher
from tests.toys import Distance, Jump, noise

START, MINUTE = np.datetime64("2024-01-01", "us"), np.timedelta64(1, "m")


def table(rows, step=1, first=0, name="x"):
    return pl.DataFrame(
        {"time": START + (first + step * np.arange(rows)) * MINUTE, name: noise(rows, 1, step)[:, 0]}
    )


def flows(minutes):
    """Minute m has m % 7 + 1 flows of 100 bytes."""
    at = np.repeat(np.arange(minutes), np.arange(minutes) % 7 + 1)
    fields = {"src_ip": "10.0.0.1", "dst_ip": "10.0.0.2", "dst_port": 80, "bytes": 100, "packets": 1}
    return pl.DataFrame({"time": START + at * MINUTE + np.timedelta64(9, "s"), **fields})


BOTH = {
    "warmup": 60,
    "sources": {"snmp": {"bin": "5m"}, "flows": {"bin": "1m"}},
    "extractors": {"volume": {"input": "flows", "measures": ["bytes"]}},
    "detectors": {"links": {"use": Jump, "input": "snmp"}, "mix": {"use": Distance, "input": "volume"}},
    "fuser": {},
}


def test_a_wide_bin_stands_in_its_last_narrow_row():
    snmp = table(30, 5, first=10)
    rows = oddflow.features({"snmp": snmp, "flows": flows(120)}, {key: BOTH[key] for key in ("sources",)})
    assert rows["bytes@flows"][:120].to_list() == [100 * (at % 7 + 1) for at in range(120)]
    assert rows["x@snmp"].is_not_null().arg_true().to_list()[:3] == [14, 19, 24]
    assert rows["x@snmp"].drop_nulls().to_list() == snmp["x"].to_list()
    assert rows.height == 160


def test_each_detector_scores_its_source_as_it_would_alone():
    snmp = table(40, 5)
    scores = oddflow.run({"snmp": snmp, "flows": flows(200)}, BOTH).scores
    alone = oddflow.run(snmp, Jump, warmup=12).scores
    assert scores["links.score"].drop_nulls().to_list() == alone["score"].drop_nulls().to_list()
    assert scores["mix.score"].count() == 140


@pytest.mark.parametrize("keys", [{}, {"aggregate": "mean"}], ids=["shared reading", "two readings"])
def test_one_input_at_two_widths(tmp_path, keys):
    data = table(120)
    data[:47].write_csv(first := tmp_path / "1.csv")
    data[47:].write_csv(second := tmp_path / "2.csv")
    rows = oddflow.features(
        [first, second], {"sources": {"short": {"bin": "1m"}, "long": {"bin": "10m", **keys}}}
    )
    assert rows["x@short"].to_list() == pytest.approx(data["x"].to_list())
    assert rows["x@long"][9::10].to_list() == pytest.approx(data["x"].to_numpy().reshape(-1, 10).mean(axis=1))
    assert rows["x@long"].count() == 12


def test_records_on_standard_input_at_two_widths(cli):
    Path("m.toml").write_text('sources.short.bin = "1m"\nsources.long.bin = "7m"')
    done = cli("features", "-", "-m", "m.toml", input=flows(70).write_csv())
    rows = pl.read_csv(done.stdout.encode())
    assert rows["bytes@short"].sum() == rows["bytes@long"].sum() == 28_000
    assert rows["bytes@long"].drop_nulls()[1:-1].unique().to_list() == [2800]


def test_two_widths_go_on_from_their_state(tmp_path):
    manifest = {
        "warmup": 20,
        "sources": {"a": {"bin": "1m"}, "b": {"bin": "5m"}},
        "detectors": {"d": {"use": Jump}},
    }
    data = table(90)
    parts = [
        oddflow.run(data[at : at + 47], manifest, state=tmp_path, finish=at > 0).scores for at in (0, 47)
    ]
    assert_frame_equal(pl.concat(parts), oddflow.run(data, manifest).scores)
    oddflow.run(data[:47], manifest, state=tmp_path / "edited")
    edited = oddflow.run(data[47:], manifest, state=tmp_path / "edited", overrides={"sources.b.bin": "2m"})
    assert any("The manifest has changed: source" in text for text in edited.notices)


@pytest.mark.parametrize("grown", [False, True])
def test_a_run_goes_on_from_its_state_with_new_or_grown_files(tmp_path, grown):
    snmp, records = table(40, 5), flows(200)
    parts = []
    for at, (rows, count) in enumerate([(slice(0, 23), slice(0, 333)), (slice(23, None), slice(333, None))]):
        data = {name: tmp_path / f"{name}{0 if grown else at}.csv" for name in ("snmp", "flows")}
        snmp[0 if grown else rows.start : rows.stop].write_csv(data["snmp"])
        records[0 if grown else count.start : count.stop].write_csv(data["flows"])
        parts.append(oddflow.run(data, BOTH, state=tmp_path / "state", finish=at == 1).scores)
    assert 60 < parts[0].height < 100
    assert_frame_equal(pl.concat(parts), oddflow.run({"snmp": snmp, "flows": records}, BOTH).scores)


def test_a_model_and_an_evaluation_take_several_sources():
    snmp = table(40, 5).with_columns(label=pl.int_range(40) == 30)
    data = {"snmp": snmp.with_columns(x=pl.col("x") + 50 * pl.col("label")), "flows": flows(200)}
    scores = oddflow.fit(data, BOTH).score(data).scores
    assert (scores["status"].unique().to_list(), scores.height) == (["ok"], 200)
    assert oddflow.evaluate(data, BOTH).measures["links+mix"].detected == 1


def test_the_record_repeats_the_run(cli):
    table(200).write_csv("a.csv")
    table(100, 2).write_csv("b.csv")
    Path("m.toml").write_text(
        'warmup = 50\nbin = "1m"\n[sources.a]\n'
        '[sources.b]\ninput = "b.csv"\nbin = "2m"\n[detectors.ocnm]\nk = 3'
    )
    assert cli("run", "a.csv", "-m", "m.toml", "-o", "out").exit_code == 0
    assert tomllib.loads(Path("out/manifest.toml").read_text())["sources"]["b"]["input"] == str(
        Path("b.csv").absolute()
    )
    assert cli(*shlex.split(json.loads(Path("out/run.json").read_text())["command"])[1:]).exit_code == 0
    assert Path("out-again/scores.csv").read_bytes() == Path("out/scores.csv").read_bytes()


class Polled(oddflow.Source):
    """Gives a row at each turn. From the row `stalls_at` on, it has nothing."""

    stalls_at: int = 10**6

    def start(self, setup):
        self.stopped = False

    def read(self, input, request):
        for at in range(10**6):
            if self.stopped:
                return
            rows = oddflow.Chunk(np.array([[at % 5.0]]), ("x",), np.array([START + at * MINUTE]))
            yield rows if at < self.stalls_at else rows[:0]

    def stop(self):
        self.stopped = True


def test_watch_goes_on_without_a_source_that_has_stalled():
    class Stopper(oddflow.Sink):
        wants_table = True

        def write(self, results):
            seen.append(results.table)
            if results.first_row > 60:
                watcher.stop()

    sources = {"a": {"use": Polled}, "b": {"use": Polled, "stalls_at": 30, "input": "mock://b"}}
    manifest = load_manifest(
        {"warmup": 10, "bin": "1m", "sources": sources, "detectors": {"d": {"use": Jump}}}
    )
    seen, watcher = [], Watcher(manifest, Journal(), listeners=[Stopper()])
    watcher.watch("mock://a")
    values = np.concatenate([one.values for one in seen])
    assert np.array_equal(values[:, 0], np.arange(len(values)) % 5)
    assert (np.isfinite(values[:, 1]).sum(), 60 < len(values) < 70) == (30, True)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"sources.snmp.bin": "90s"}, "sources.snmp.bin: it must be a multiple of the narrowest, 1m"),
        ({"sources.snmp": {}}, "sources.snmp.bin: sources are joined bin by bin"),
        ({"sources.snmp.seperator": ";"}, "sources.snmp.seperator: unknown key; did you mean 'separator'"),
        ({"extractors.volume.input": "source"}, "name the one source that it reads: snmp or flows"),
        ({"detectors.links.input": "smnp"}, "did you mean 'snmp'"),
        ({"source.use": "table"}, r"either \[source\] or \[sources.NAME\]"),
    ],
)
def test_a_mistake_is_named(overrides, message):
    with pytest.raises(oddflow.ManifestError, match=message):
        load_manifest(BOTH, overrides)
