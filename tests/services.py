"""A small stream with known incidents, and ways to run the service on it and read what it wrote."""

import json
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np

from oddflow._core.contract.messages import Journal
from oddflow._input.manifests.loading import load_manifest
from oddflow._service.watcher import Watcher

TOYS = Path(__file__).with_name("toys.py").as_posix()
MANIFEST = f"""
warmup = 20
[detectors.first]
use = "{TOYS}:FirstColumn"
[detectors.jump]
use = "{TOYS}:Jump"
[fuser]
n = 1
[incidents]
linger = 6
[sinks.report]
enabled = false
"""


def manifest_in(folder, more="", text=MANIFEST):
    path = folder / "pipeline.toml"
    path.write_text(text + more)
    return path


def table_lines(rows=200, *, timed=True, seed=0):
    """A header and rows. Every 25th row from 40 on alarms at once, and the row after it three rows late."""
    values = np.random.default_rng(seed).normal(size=(rows, 3))
    values[40::25, 0], values[41::25, 0] = 12, 7
    times = np.datetime64("2024-01-01T00:00:00") + 60 * np.arange(rows)
    lines = [",".join(f"{value:.4f}" for value in row) + "\n" for row in values]
    if not timed:
        return "a,b,c\n", lines
    return "time,a,b,c\n", [f"{moment}Z,{line}" for moment, line in zip(times, lines, strict=True)]


def flow_lines(minutes=60, per_minute=20):
    random = np.random.default_rng(1)
    start = np.datetime64("2024-01-01T00:00:00")
    return "time,src_ip,dst_ip,src_port,dst_port,protocol,packets,bytes\n", [
        f"{start + at * 60 // per_minute}Z,10.0.0.{random.integers(9)},10.0.1.{random.integers(9)},"
        f"{random.integers(1024, 1100)},443,6,{random.integers(1, 9)},{random.integers(400, 9000)}\n"
        for at in range(minutes * per_minute)
    ]


def write(path, *parts):
    """Put a file in place whole. `parts` are lines and lists of lines."""
    path.parent.mkdir(exist_ok=True)
    partial = path.with_name(f".{path.name}")
    partial.write_text("".join("".join(part) for part in parts))
    return partial.replace(path)


def append(path, *parts):
    with path.open("a") as file:
        file.write("".join("".join(part) for part in parts))


def written(*folders, name="scores.csv"):
    """The lines of an output file and of its rotated forerunners, in order and without headers."""
    stem, suffix = name.split(".")
    files = [file for folder in folders for file in sorted(Path(folder).glob(f"{stem}*.{suffix}"))]
    return [line for file in files for line in file.read_text().splitlines()[suffix == "csv" :]]


def outputs(*folders):
    return {name: written(*folders, name=name) for name in ("scores.csv", "details.csv", "alerts.jsonl")}


def alerts(folder):
    return [json.loads(line) for line in written(folder, name="alerts.jsonl") if line.endswith("}")]


def eventually(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return value


@contextmanager
def watching(location, manifest, output, overrides=None, **options):
    """A service in a thread, stopped as SIGTERM would stop it. Its failure is raised at the end."""
    watcher = Watcher(load_manifest(manifest, overrides), Journal(), directory=output, **options)
    watcher.failures = []

    def work():
        try:
            watcher.watch(str(location))
        except Exception as error:
            watcher.failures.append(error)

    def has_read(rows):
        eventually(lambda: watcher.failures or (watcher.job and watcher.job.rows_read >= rows))

    watcher.has_read = has_read
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    try:
        yield watcher
    finally:
        watcher.stop()
        thread.join(60)
        assert not thread.is_alive()
        for error in watcher.failures:
            raise error


class Receiver(HTTPServer):
    """Takes POSTs on loopback. It answers with each of `answers`, a status and headers, then with `usual`."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.answers, self.usual = [], (200, {})
        self.requests, self.taken = [], []

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *failure):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, headers = self.server.answers.pop(0) if self.server.answers else self.server.usual
        self.server.requests.append((self.path, dict(self.headers), time.monotonic()))
        if status == 200 and body:
            self.server.taken.append(json.loads(body))
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()

    do_GET = do_POST

    def log_message(self, *arguments):
        pass
