"""`oddflow watch` gives the output of `run`, however its input arrives."""

import gzip
import os
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest

import oddflow
from oddflow._input.following import GrowingFile
from tests.services import (
    alerts,
    append,
    eventually,
    flow_lines,
    manifest_in,
    outputs,
    table_lines,
    watching,
    write,
    written,
)
from tests.toys import Distance


class Scene:
    def __init__(self, folder, timed):
        self.header, self.rows = table_lines(timed=timed)
        self.manifest, self.out, self.state = manifest_in(folder), folder / "out", folder / "state"
        self.log = folder / "logs" / "log.csv"
        self.log.parent.mkdir()
        oddflow.run(
            write(folder / "all.csv", self.header, self.rows), self.manifest, output=folder / "unbroken"
        )
        self.unbroken = outputs(folder / "unbroken")

    def watching(self, location=None, **options):
        return watching(location or self.log, self.manifest, self.out, **options)


@pytest.fixture(params=["times", "no times"])
def either(tmp_path, request):
    return Scene(tmp_path, request.param == "times")


@pytest.fixture
def scene(tmp_path):
    return Scene(tmp_path, timed=True)


def test_a_file_that_appears_and_grows_by_parts_of_lines(either):
    text = "".join([either.header, *either.rows])
    with either.watching() as watcher:
        eventually(lambda: watcher.journal.notices)
        for end in range(1013, len(text) + 1013, 1013):
            append(either.log, text[end - 1013 : end])
            watcher.has_read(text[:end].count("\n") - 1)
        append(either.log, either.rows[0][:-3])
    assert outputs(either.out) == either.unbroken


@pytest.mark.parametrize("headed", [True, False])
@pytest.mark.parametrize("way", ["rename", "copy and truncate"])
def test_a_rotated_file(either, way, headed):
    log, rows = write(either.log, either.header, either.rows[:50]), either.rows
    with either.watching() as watcher:
        watcher.has_read(50)
        if way == "rename":
            append(log.rename(log.with_suffix(".csv.1")), rows[50:60])
            write(log, either.header * headed, rows[60:])
        else:
            write(log.with_suffix(".csv.1"), either.header, rows[:60])
            log.write_text("".join([either.header * headed, *rows[60:]]))
        watcher.has_read(200)
    assert outputs(either.out) == either.unbroken


@pytest.mark.parametrize("separator", ",| ")
def test_files_rotated_without_a_header_get_the_old_one_even_if_compressed(either, separator):
    header, *rows = (line.replace(",", separator) for line in [either.header, *either.rows])
    log = write(either.log, header, rows[:42])
    with either.watching(state=either.state) as watcher:
        watcher.has_read(42)
    for age, lines in ((3, [header, *rows[:60]]), (2, rows[60:100])):
        older = log.with_suffix(f".csv.{age}.gz")
        older.write_bytes(gzip.compress("".join(lines).encode()))
        os.utime(older, (9 - age, 9 - age))
    write(log.with_suffix(".csv.1"), rows[100:150])
    write(log, rows[150:])
    with either.watching(state=either.state, finish=True) as watcher:
        watcher.has_read(200)
    assert outputs(either.out) == either.unbroken


def test_a_json_record_is_not_taken_for_a_header(scene):
    line = '{"time":"2024-05-01T10:00:0%dZ","src_ip":"10.0.0.1","dst_ip":"10.0.0.2",%s}\n'
    old, new = line % (1, '"a":1,"b":2,"c":3'), line % (2, '"as_path":[1,2,3]')
    heading = b""
    for text in (old, new):
        with GrowingFile(write(scene.log, text), SimpleNamespace(stopping=False), heading, bool) as file:
            assert file.read1().decode() == text
            heading = file.heading


def test_a_restart_reads_what_was_rotated_away_meanwhile(either):
    log, header, rows = either.log, either.header, either.rows
    write(log, header, rows[:42])
    with either.watching(state=either.state) as watcher:
        watcher.has_read(42)
    assert [one["state"] for one in alerts(either.out) if one["last_row"] >= 40] == ["open"]
    older = log.with_suffix(".csv.2.gz")
    older.write_bytes(gzip.compress("".join([header, *rows[:100]]).encode()))
    os.utime(older, (1, 1))
    write(log.with_suffix(".csv.1"), header, rows[100:150])
    write(log, header, rows[150:])
    with either.watching(state=either.state, finish=True) as watcher:
        watcher.has_read(200)
    assert outputs(either.out) == either.unbroken
    assert not list(either.out.glob("scores.0*"))


@pytest.mark.parametrize("restart", [False, True])
def test_a_stray_file_that_comes_first_does_not_choose_the_source(scene, restart):
    folder, header = scene.log.parent, "time,src_ip,dst_ip,src_port,dst_port,packets,bytes\n"
    flows = [f"{1714557600 + 30 * at},10.0.0.{at % 7},10.0.1.1,{at},80,2,{100 + at}\n" for at in range(200)]
    oddflow.run(write(folder.parent / "f.csv", header, flows), scene.manifest, output=folder.parent / "whole")
    write(folder / "README", "Drop exports here\nand nothing else\n")
    if restart:
        with scene.watching(folder, state=scene.state) as watcher:
            eventually(lambda: watcher.job)
    with scene.watching(folder, state=scene.state, finish=True) as watcher:
        eventually(lambda: watcher.job)
        write(folder / "flows.csv", header, flows)
        eventually(lambda: watcher.job and watcher.job.rows_read > 90)
    assert outputs(scene.out) == outputs(folder.parent / "whole")


def test_a_folder_of_new_files_with_strays_and_a_restart(either):
    folder, header, rows = either.log.parent, either.header, either.rows
    write(folder / "part-9.csv", header, rows[:30])
    (folder / "part-10.csv.gz").write_bytes(gzip.compress("".join([header, *rows[30:60]]).encode()))
    with either.watching(folder, state=either.state) as watcher:
        watcher.has_read(60)
        write(folder / "part-11.csv.partial", header, rows[190:])
        (folder / "junk.bin").write_bytes(bytes(range(256)))
        eventually(lambda: watcher.journal.counts["source", "unreadable_files"])
        growing = write(folder / "part-11.csv", header, rows[60:90], rows[90][:-3])
        watcher.has_read(90)
    append(growing, rows[90][-3:], rows[91:120])
    with either.watching(folder, state=either.state, finish=True) as watcher:
        watcher.has_read(120)
        append(growing, rows[120:150], rows[150].rstrip())
        write(folder / "tomorrow" / "part-1.csv", header, rows[151:])
        watcher.has_read(200)
    assert outputs(either.out) == either.unbroken


def test_a_file_that_is_saved_anew_with_more_rows(either):
    with either.watching() as watcher:
        for end in (60, 130, 200):
            write(either.log, either.header, either.rows[:end])
            watcher.has_read(end)
    assert outputs(either.out) == either.unbroken


def test_a_bad_newest_file_is_tried_once_and_an_old_one_touched_cuts_no_line(scene):
    folder, header, rows = scene.log.parent, scene.header, scene.rows
    old = write(folder / "1.csv", header, rows[:50])
    with scene.watching(folder) as watcher:
        watcher.has_read(50)
        write(folder / "2.json", '{"not": [["a table"]]}\n')
        eventually(lambda: watcher.journal.counts["source", "unreadable_files"])
        time.sleep(0.3)
        growing = write(folder / "3.csv", header, rows[50:100], rows[100][:-3])
        watcher.has_read(100)
        old.touch()
        time.sleep(0.6)
        append(growing, rows[100][-3:], rows[101:])
        watcher.has_read(200)
    assert outputs(scene.out) == scene.unbroken
    assert watcher.journal.counts["source", "unreadable_files"] == 1


def test_an_incident_shows_as_it_opens_and_a_late_verdict_keeps_its_id(scene):
    write(scene.log, scene.header, scene.rows[:41])
    with scene.watching():
        opened = eventually(lambda: [one for one in alerts(scene.out) if one["first_row"] == 40])
        assert [(one["id"], one["last_row"], one["state"]) for one in opened] == [(40, 40, "open")]
        append(scene.log, scene.rows[41:55])
        eventually(lambda: alerts(scene.out)[-1]["state"] == "closed")
        told = [one for one in alerts(scene.out) if one["id"] == 40]
    assert told[0]["state"] == "open" and told[-1]["last_row"] >= 41
    assert [one for one in alerts(scene.out) if one["id"] == 40] == told[-1:]


def test_a_row_out_of_order_is_counted_and_the_service_goes_on(scene):
    write(scene.log, scene.header, scene.rows[:100])
    with scene.watching() as watcher:
        watcher.has_read(100)
        append(scene.log, scene.rows[50], scene.rows[100:])
        watcher.has_read(200)
    assert outputs(scene.out) == scene.unbroken
    assert [count for (_, name), count in watcher.journal.counts.items() if "late" in name] == [1]


def test_wholly_other_columns_stop_the_service_with_the_state_whole(scene):
    write(scene.log, scene.header, scene.rows[:100])
    with pytest.raises(oddflow.InputError, match="adds 'd'"), scene.watching(state=scene.state) as watcher:
        watcher.has_read(100)
        write(scene.log, "time,d,e,f\n", scene.rows[100:])
        watcher.has_read(200)
    write(scene.log, scene.header, scene.rows[100:])
    with scene.watching(state=scene.state, finish=True) as watcher:
        watcher.has_read(200)
    assert outputs(scene.out) == scene.unbroken


def test_bins_of_records_close_when_nothing_more_arrives(tmp_path):
    log = write(tmp_path / "flows.csv", *flow_lines(minutes=1))
    with watching(
        log, manifest_in(tmp_path), tmp_path / "out", {"bin": "1s", "lateness": "100ms"}
    ) as watcher:
        watcher.has_read(58)


class Brittle(Distance):
    def detect(self, chunk):
        if 60 in chunk.rows:
            raise ZeroDivisionError("division by zero")
        return super().detect(chunk)


def test_a_failing_detector_is_left_out_and_returns_after_a_restart(scene):
    detectors = {"brittle": {"use": Brittle}, "sound": {"use": Distance, "limit": 8.0}}
    scene.manifest = {"warmup": 20, "detectors": detectors, "fuser": {"n": 1}}
    write(scene.log, scene.header, scene.rows[:60])
    with scene.watching(state=scene.state) as watcher:
        watcher.has_read(60)
        append(scene.log, scene.rows[60:100])
        watcher.has_read(100)
    assert any("detectors.brittle failed" in one and "left out" in one for one in watcher.journal.notices)
    append(scene.log, scene.rows[100:])
    with scene.watching(state=scene.state) as watcher:
        watcher.has_read(200)
    cells = [line.split(",") for line in written(scene.out)]
    assert [at for at, row in enumerate(cells) if row[4]] == [*range(20, 60), *range(120, 200)]
    assert all(row[1] == "ok" for row in cells[20:]) and cells[65][3] == "1"


def test_files_rotate_and_only_so_many_are_kept(scene):
    overrides = {"sinks.scores.rotate_megabytes": 0.001, "sinks.scores.keep": 2}
    write(scene.log, scene.header)
    with scene.watching(overrides=overrides) as watcher:
        for end in range(25, 201, 25):
            append(scene.log, scene.rows[end - 25 : end])
            watcher.has_read(end)
    kept = sorted(scene.out.glob("scores*.csv"))
    assert len(kept) == 3 and len({path.read_text().splitlines()[0] for path in kept}) == 1
    assert written(scene.out) == scene.unbroken["scores.csv"][-len(written(scene.out)) :]


def test_a_new_service_keeps_the_files_of_the_last(scene):
    write(scene.log, scene.header, scene.rows)
    for _ in range(2):
        with scene.watching() as watcher:
            watcher.has_read(200)
    assert written(scene.out) == 2 * scene.unbroken["scores.csv"]


def test_a_stop_before_any_data_is_clean(scene):
    with scene.watching(state=scene.state) as watcher:
        eventually(lambda: watcher.journal.notices)
    assert not scene.out.exists()


@pytest.mark.parametrize("end", ["close", signal.SIGTERM, signal.SIGINT])
def test_standard_input_is_flushed_at_its_end_and_on_a_signal(scene, end):
    command = [sys.executable, "-m", "oddflow", "watch", "-", "-m", scene.manifest, "-o", scene.out]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        try:
            process.stdin.write("".join([scene.header, *scene.rows[:41]]))
            process.stdin.flush()
            while not (line := process.stdout.readline()).startswith("Incident 40 open"):
                assert line
            process.stdin.write("".join(scene.rows[41:]))
            process.stdin.flush()
            process.stdin.close() if end == "close" else process.send_signal(end)
            assert process.wait(60) == 0
        finally:
            process.kill()
    assert outputs(scene.out) == scene.unbroken
