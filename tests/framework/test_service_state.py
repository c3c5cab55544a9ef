"""`run --state`: runs end to end equal one run, and every fault leaves the state whole."""

import errno
import gzip
import os
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import oddflow
from oddflow._service.job import locked
from oddflow._service.state import checkpoint
from tests.services import MANIFEST, flow_lines, manifest_in, outputs, table_lines, write, written
from tests.toys import Distance, noise


@pytest.fixture
def run(cli, tmp_path):
    manifest_in(tmp_path)

    def run(*arguments, status=0, **options):
        result = cli("run", "-m", "pipeline.toml", *arguments, **options)
        assert result.exit_code == status, result.output
        return result.stderr

    return run


@pytest.fixture
def halves(run, tmp_path):
    """The first half has been run."""
    header, rows = table_lines()
    write(tmp_path / "first.csv", header, rows[:92])
    write(tmp_path / "second.csv", header, rows[92:])
    run("first.csv", "second.csv", "-o", "unbroken")
    return run("first.csv", "-o", "one", "--state", "state")


def contents(*folders):
    return {path: path.read_bytes() for folder in folders for path in Path(folder).iterdir()}


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("cut", [7, 20, 41, 92, 199])
def test_two_halves_equal_the_whole(run, tmp_path, cut, timed):
    header, rows = table_lines(timed=timed)
    run(write(tmp_path / "all.csv", header, rows), "-o", "unbroken")
    run(write(tmp_path / "first.csv", header, rows[:cut]), "-o", "one", "--state", "state")
    run(write(tmp_path / "second.csv", header, rows[cut:]), "-o", "two", "--state", "state", "--finish")
    assert outputs("one", "two") == outputs("unbroken")
    assert len(written("unbroken")) == 200 and len(written("unbroken", name="alerts.jsonl")) >= 7


def test_open_rows_wait_and_the_same_folder_keeps_the_earlier_files(run, halves):
    assert "3 open rows" in halves
    assert "scores.000001.csv" in run("second.csv", "-o", "one", "--state", "state")
    assert Path("one/scores.csv").read_text().splitlines()[1:] == written("unbroken")[89:197]
    run("-o", "one", "--state", "state", "--finish")
    assert outputs("one") == outputs("unbroken")


def test_a_finished_stream_takes_no_more(run, halves):
    run("first.csv", "-o", "one", "--state", "state", "--finish")
    before = outputs("one")
    run("first.csv", "-o", "one", "--state", "state", "--finish")
    assert "finished for good" in run("second.csv", "-o", "one", "--state", "state", status=2)
    assert outputs("one") == before and len(before["scores.csv"]) == 92


def test_nothing_new_leaves_the_files_or_makes_empty_ones(run, halves):
    before = Path("one/scores.csv").read_text()
    assert "skipped 92 rows" in run("first.csv", "-o", "one", "--state", "state")
    assert Path("one/scores.csv").read_text() == before
    run("first.csv", "-o", "two", "--state", "state")
    assert Path("two/scores.csv").read_text() == before.splitlines(keepends=True)[0]
    assert Path("two/alerts.jsonl").read_text() == ""


def test_rows_that_overlap_in_time_are_skipped(run, halves, tmp_path):
    header, rows = table_lines()
    said = run(write(tmp_path / "late.csv", header, rows[60:]), "-o", "two", "--state", "state", "--finish")
    assert "skipped 32 rows" in said
    assert outputs("one", "two") == outputs("unbroken")


@pytest.mark.parametrize("count", [200, 4000])
@pytest.mark.parametrize("form", ["grown", "renamed", "gzip", "standard input"])
def test_a_file_with_no_times_is_known_by_its_content(run, tmp_path, form, count):
    header, rows = table_lines(count, timed=False)
    cut, whole = count * 4 // 5, "".join([header, *rows]).encode()
    run(write(tmp_path / "log.csv", header, rows[:cut]), "-o", "one", "--state", "state")
    name = {"grown": "log.csv", "renamed": "other.csv", "gzip": "log.csv.gz", "standard input": "-"}[form]
    if name != "-":
        Path(name).write_bytes(gzip.compress(whole) if form == "gzip" else whole)
    assert f"skipped {cut:,} rows" in run(name, "-o", "two", "--state", "state", "--finish", input=whole)
    run("-", "-o", "unbroken", input=whole)
    assert outputs("one", "two") == outputs("unbroken")


def test_another_file_that_begins_alike_is_not_skipped(run, tmp_path):
    header, rows = table_lines(9000, timed=False)
    run(write(tmp_path / "log.csv", header, rows[:4000]), "-o", "one", "--state", "state")
    run(write(tmp_path / "log.csv", header, rows[:3500], rows[8000:]), "-o", "one", "--state", "state")
    assert len(written("one")) == 8500 - 3


@pytest.mark.parametrize("lateness", [("--set", "lateness=1m"), ()])
@pytest.mark.parametrize("second", [slice(610, None), slice(None)])
def test_records_resume_within_a_bin(run, tmp_path, second, lateness):
    header, flows = flow_lines()
    run(write(tmp_path / "all.csv", header, flows), "-o", "unbroken", *lateness)
    options = ("--state", "state", *lateness)
    run(write(tmp_path / "first.csv", header, flows[:610]), "-o", "one", *options)
    run(write(tmp_path / "second.csv", header, flows[second]), "-o", "two", "--finish", *options)
    assert outputs("one", "two") == outputs("unbroken")
    assert 0 < len(written("one")) < 30 and len(written("unbroken")) == 60


@pytest.mark.parametrize("second_from", [None, 0, 200])
@pytest.mark.parametrize(("form", "bin"), [("wide", "3m"), ("long", "3m"), ("long", None)])
def test_a_table_resumes_within_a_bin_or_a_time(run, tmp_path, form, bin, second_from):
    header, rows = table_lines(300)
    if form == "long":
        cells = [row.strip().split(",") for row in rows[:100]]
        header = "time,link,value\n"
        rows = [
            f"{one[0]},{link},{value}\n" for one in cells for link, value in zip("abc", one[1:], strict=True)
        ]
    options = ("--bin", bin) if bin else ()
    first = write(tmp_path / "first.csv", header, rows[:220])
    second = write(tmp_path / "second.csv", header, rows[220 if second_from is None else second_from :])
    run(write(tmp_path / "all.csv", header, rows), "-o", "unbroken", *options)
    run(first, "-o", "one", "--state", "state", *options)
    run(second, "-o", "one", "--state", "state", *options)
    run("-o", "one", "--state", "state", "--finish", *options)
    folders = ["one"]
    if second_from is None:
        run(first, second, "-o", "joined", *options)
        folders.append("joined")
    for folder in folders:
        found = pl.concat(
            pl.read_csv(path, infer_schema=False) for path in sorted(Path(folder).glob("scores*"))
        )
        expected = pl.read_csv("unbroken/scores.csv", infer_schema=False)
        assert found["time", "status", "alarm"].equals(expected["time", "status", "alarm"])
        for name in ("first.score", "jump.score"):
            np.testing.assert_allclose(found[name].cast(float), expected[name].cast(float), atol=1e-9)


def test_python_callers_resume(tmp_path):
    values, manifest = noise(300), {"warmup": 50, "detectors": {"far": {"use": Distance}}}
    first = oddflow.run(values[:130], manifest, state=tmp_path)
    second = oddflow.run(values[130:], manifest, state=tmp_path, finish=True)
    assert pl.concat([first.scores, second.scores]).equals(oddflow.run(values, manifest).scores)


@pytest.mark.parametrize("damage", ["flip", "cut", "empty"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(run, halves, damage):
    run("second.csv", "-o", "two", "--state", "state")
    newest = max(Path("state").glob("checkpoint-*"))
    data = bytearray(newest.read_bytes())
    data[len(data) // 2] ^= 1
    newest.write_bytes({"flip": data, "cut": data[:200], "empty": b""}[damage])
    assert f"{newest} is damaged" in run("second.csv", "-o", "two", "--state", "state", "--finish")
    assert outputs("one", "two") == outputs("unbroken")


def test_with_every_checkpoint_damaged_it_does_not_start_afresh(run, halves):
    for path in Path("state").glob("checkpoint-*"):
        path.write_bytes(b"lost")
    assert "every checkpoint" in run("second.csv", "-o", "two", "--state", "state", status=2)


def test_a_newer_format_is_refused_not_passed_over(run, halves, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "FORMAT", 99)
        run("first.csv", "-o", "one", "--state", "state")
    assert "format 99" in run("second.csv", "-o", "two", "--state", "state", status=2)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("seed=3", "seed: it is 3, but it was 0"),
        ("bin=5m", "bin: it is "),
    ],
)
def test_a_change_that_would_void_all_learning_is_refused(run, halves, change, named):
    before = contents("state", "one")
    assert named in run("second.csv", "-o", "one", "--state", "state", "--set", change, status=2)
    assert contents("state", "one") == before


def test_sinks_comments_and_spelt_out_defaults_may_change(run, halves, tmp_path):
    manifest_in(
        tmp_path, "[sinks.scores]\nkeep = 5\n", "# Ours.\nseed = 0\n" + MANIFEST.replace("false", "true")
    )
    run("second.csv", "-o", "two", "--state", "state", "--finish")
    assert outputs("one", "two") == outputs("unbroken")
    assert Path("two/report.html").exists()


def test_a_parameter_that_a_later_release_adds_may_keep_its_default(tmp_path):
    later = type("Distance", (Distance,), {"__annotations__": {"power": int}, "power": 2})

    def run(**table):
        return oddflow.run(noise(), {"warmup": 50, "detectors": {"far": table}}, state=tmp_path)

    run(use=Distance)
    assert not any("changed" in notice for notice in run(use=later).notices)
    assert any("detectors.far.power is 3 (was 2)" in notice for notice in run(use=later, power=3).notices)


def test_wholly_other_columns_are_refused(run, halves, tmp_path):
    before = contents("state", "one")
    write(tmp_path / "other.csv", "time,d,e,f\n", table_lines()[1][92:])
    assert "lacks 'a' and adds 'd'" in run("other.csv", "-o", "one", "--state", "state", status=2)
    assert contents("state", "one") == before


@pytest.mark.parametrize(("folder", "role"), [("state", "state"), ("one", "output")])
def test_a_second_process_is_refused(run, halves, folder, role):
    before = contents("state", "one")
    with locked(Path(folder), role):
        said = run("second.csv", "-o", "one", "--state", "state", status=2)
    assert f"another oddflow process is using this {role} folder" in said
    assert contents("state", "one") == before


def test_a_plain_run_leaves_a_services_output_alone(run, halves):
    before = contents("one")
    with locked(Path("one"), "output"):
        assert "another oddflow process is using this output" in run("second.csv", "-o", "one", status=2)
    assert contents("one") == before


def test_a_full_disk_at_any_write_loses_nothing(run, halves, monkeypatch):
    fsync, said = os.fsync, set()
    for room in range(10):

        def filling(descriptor, left=iter(range(room))):  # noqa: B008
            if next(left, None) is None:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            fsync(descriptor)

        options = ("second.csv", "-o", f"two{room}", "--state", shutil.copytree("state", f"state{room}"))
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", filling)
            error = run(*options, "--checkpoint", "0s", status=1).splitlines()[-1]
        assert "No space left on device" in error
        said.add("checkpoint" in error)
        run(*options, "--finish")
        assert outputs("one", f"two{room}") == outputs("unbroken")
    assert said == {True, False}
