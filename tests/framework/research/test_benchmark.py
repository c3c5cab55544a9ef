import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import tomli_w

import oddflow
from oddflow._evaluation.measures import Measures
from tests.toys import Distance, noise

TOYS = Path(__file__).parents[2] / "toys.py"


def alarming(use, **parameters):
    """Each run of alarms is an incident, so the right figures follow from the data alone."""
    return {"detectors": {"d": {"use": use, **parameters}}, "incidents": {"use": "alarm-runs"}}


SHARP, DEAF = (alarming(f"{TOYS}:Distance", limit=limit) for limit in (7, 100))


@pytest.fixture
def files(cli):
    """Six files with four events each. In file n, n of them are too small to find, but at most three."""
    Path("data").mkdir()
    for number in range(6):
        values, label = noise(200) / (1 + number), np.zeros(200, int)
        label[[80, 110, 140, 170]] = 1
        values[[80, 110, 140, 170][min(number, 3) :], 0] = 30
        pl.DataFrame(values, list("abc")).with_columns(label=label).write_csv(f"data/{number}.csv")
    rows = "".join(f"{'few' if number < 2 else 'many'},{number}.csv,50\n" for number in range(6))
    Path("data/index.csv").write_text("suite,file,warmup\n" + rows)
    Path("m.toml").write_text(tomli_w.dumps(DEAF))
    return [f"data/{number}.csv" for number in range(6)]


def test_each_file_is_judged_as_evaluate_judges_it_and_the_counts_are_pooled(files):
    compared = oddflow.benchmark(files, {"sharp": SHARP, "deaf": DEAF}, warmup=50, workers=1)
    alone = oddflow.evaluate(files[2], SHARP, warmup=50).table.drop("manifest")
    assert compared.results.filter(file=files[2], method="sharp").select(alone.columns).rows() == alone.rows()
    sharp, deaf = compared.summary.rows(named=True)
    assert (sharp["incident_f1"], deaf["incident_f1"]) == (pytest.approx(2 * 12 / (24 + 12)), 0)
    assert 0.4 <= sharp["incident_f1_low"] < sharp["incident_f1"] < sharp["incident_f1_high"] < 1
    # Of the 64 ways to swap the two in six files, only none and all leave them as far apart.
    assert (deaf["incident_f1_p"], deaf["average_precision_p"], sharp["incident_f1_p"]) == (2 / 64, 1, None)


def test_the_interval_is_scipys_and_p_is_corrected_for_the_number_of_methods():
    from scipy.stats import bootstrap

    right = np.random.default_rng(0).integers(1, 11, 12)
    blank = dict.fromkeys(Measures.__annotations__, 0.0) | {"suite": "all", "seconds": 0.0, "error": None}
    rows = [
        blank | {"file": at, "method": name, "incidents": 10, "incident_events": 10, "incidents_right": found}
        for at, count in enumerate(right)
        for name, found in (("a", count), ("b", count - 1), ("c", 0))
    ]
    summary = oddflow.Benchmark(pl.DataFrame(rows), {"against": "a"}).summary
    interval = bootstrap([right / 10], np.mean, method="percentile", random_state=1).confidence_interval
    assert summary.select("incident_f1_low", "incident_f1_high").row(0) == pytest.approx(interval, abs=0.01)
    assert summary["incident_f1_p"].to_list() == [None, 2 * 2 / 2**12, 2 * 2 / 2**12]


def test_the_command_takes_an_index_and_weighs_its_suites_alike(files, cli):
    Path("=a_b|c.toml").write_text(tomli_w.dumps(SHARP))
    done = cli(
        "benchmark", "data/index.csv", "-m", "=a_b|c.toml", "-m", "m.toml", "--workers", 1, "-o", "out"
    )
    assert done.exit_code == 0, done.output
    assert f"{(14 / 15 + 10 / 21) / 2:.3f}" in done.stdout
    assert pl.read_csv("out/suites.csv").select("suite", "method").row(0) == ("few", "'=a_b|c.toml")
    assert r"| =a\_b\|c.toml | 0.933 | 0.476 |" in Path("out/summary.md").read_text()
    assert r"=a\_b$|$c.toml & 0.933 & 0.476 \\" in Path("out/summary.tex").read_text()
    record = json.loads(Path("out/benchmark.json").read_text())
    assert record["manifests"]["m.toml"]["detectors"]["d"]["limit"] == 100
    assert record["versions"]["numpy"] == np.__version__
    assert Path("out/ranks.png").read_bytes().startswith(b"\x89PNG")


class Fragile(Distance):
    stop = None
    fitted = 0

    def fit(self, warmup):
        Fragile.fitted += 1
        if Fragile.stop and warmup.values.std() < 0.3:  # The last three files.
            raise Fragile.stop
        return super().fit(warmup)


def test_a_method_that_fails_on_a_file_has_found_nothing_there(files, monkeypatch):
    monkeypatch.setattr(Fragile, "stop", ValueError("too calm"))
    compared = oddflow.benchmark(files, {"sharp": SHARP, "fragile": alarming(Fragile, limit=7)}, warmup=50)
    assert compared.results.drop_nulls("error")["file"].to_list() == files[3:]
    assert "too calm" in compared.results["error"][-1]
    assert compared.summary.select("failed", "incident_recall").rows() == [(0, 12 / 24), (3, 9 / 24)]


def test_it_goes_on_after_an_interruption_and_repeats_only_what_has_changed(files, monkeypatch):
    monkeypatch.setattr(oddflow.Benchmark, "save", lambda self, folder: None)

    def fits(limit=7):
        Fragile.fitted = 0
        compared = oddflow.benchmark(files, {"mine": alarming(Fragile, limit=limit)}, warmup=50, output="out")
        assert compared.results["incidents_right"].to_list() == [4, 3, 2, 1, 1, 1]
        return Fragile.fitted

    monkeypatch.setattr(Fragile, "stop", KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        fits()
    Fragile.stop = None
    with Path("out/runs.jsonl").open("a") as log:
        log.write('["cut sho')
    rest, none = fits(), fits()
    Path(files[0]).write_text(Path(files[0]).read_text() + "0,0,0,0\n")
    assert (none, fits() * 3, fits(limit=8)) == (0, rest, 2 * rest) != (0, 0, 0)


def test_other_processes_give_the_same_figures(files):
    here, there = (oddflow.benchmark(files[:2], [SHARP], warmup=50, workers=count) for count in (1, 2))
    assert there.results.drop("seconds").equals(here.results.drop("seconds"))
    assert there.results["incidents_right"].to_list() == [4, 3]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("9.csv,50", {}, "line 2: there is no file '9.csv'"),
        ("0.csv,long", {}, "line 2: the warm-up is a number of rows"),
        ("0.csv,50\n./0.csv,50", {}, "0.csv is listed twice"),
        ("0.csv,50", {"suites": ["fwe"]}, "There is no suite 'fwe'"),
        ("0.csv,50", {"against": "x"}, "'x' is not among the methods: d"),
    ],
)
def test_mistakes_are_refused_before_any_run(files, rows, options, message):
    Path("data/bad.csv").write_text(f"file,warmup\n{rows}")
    with pytest.raises(oddflow.InputError, match=message):
        oddflow.benchmark("data/bad.csv", [SHARP], **options)


def test_tune_holds_out_whole_files_of_each_suite_and_never_sees_them(files, cli):
    def tuned(*inputs):
        search = ("--search", "detectors.d.limit=7,50", "--aim", "incident-f1", "--holdout", 0.5)
        return json.loads(cli("tune", *inputs, "-m", "m.toml", *search, "--json").stdout)

    first = tuned("data/index.csv")
    held = [f"data/{name}" for name in first["held_out_files"]]
    assert (first["values"], len(held), len({*held} & {*files[:2]})) == ({"detectors.d.limit": 7}, 3, 1)
    again = oddflow.benchmark(held, ["tuned.toml"], warmup=50, workers=1)
    assert first["held_out"]["tuned"]["incident_f1"] == again.summary["incident_f1"].item()
    for name in held:
        pl.read_csv(name).with_columns(pl.col("a") * 0).write_csv(name)
    second = tuned("data/index.csv")
    assert (second["tuning"], second["held_out"]["tuned"]["incident_f1"]) == (first["tuning"], 0)
    assert len(tuned(*files, "--separate", "--warmup", 50)["held_out_files"]) == 3


def test_methods_that_bin_a_file_differently_are_pointed_out(files, caplog):
    times = np.datetime64("2024-01-01", "us") + np.arange(200) * np.timedelta64(1, "m")
    pl.read_csv(files[0]).with_columns(time=times).write_csv("t.csv")
    oddflow.benchmark("t.csv", {"fine": SHARP, "coarse": SHARP | {"bin": "2m"}}, warmup=20, workers=1)
    assert "make different rows" in caplog.text
