"""Does what a page of the manual says, in this process, on small inputs.

A block that follows a sentence ending in "`NAME`:" is saved under that name, and any other is run. The lines
of a `text` block after a command must be in its output, where "..." stands for anything.
"""

import gzip
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import jsonschema
import polars as pl
import pytest
from click.testing import CliRunner

import oddflow
from oddflow._cli import main
from oddflow._cli.schema import manifest_schema
from oddflow._core.registry import Registry
from oddflow.testing import _samples
from oddflow_plugins.sources.nfcapd import Nfcapd
from tests.exports import capture_of, counter_sample, sflow, v5
from tests.installing import install

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?:`([^`\n]+)`:\n\n)?^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)

INPUT_OF_MANIFEST = {
    'use = "prometheus"': None,  # These need a server, and have tests of their own with a real one.
    "[sinks.bgp]": None,
    'use = "netflow"': "exports.pcap",
    "[source.columns]": "named.csv",
    "[source.vendors": "wall.log",
    "[detectors.hosts]": "flows.csv",
    "[detectors.midas]": "flows.csv",
    "[extractors.volume]": "flows.csv",
}
"""For a manifest that no command of its page uses, by a line of it. The rest get a table."""


def blocks(page):
    return BLOCK.findall((ROOT / page).read_text("utf-8"))


def write_inputs(folder):
    """The files that the manual's commands name."""
    for name in ("data", "azure-logs", "nfdump"):
        (folder / name).mkdir()
    list(_samples.stock_samples(folder))
    (folder / "packets.pcap").rename(folder / "capture.pcap")
    source = {"use": "simulator", "routers": 3, "rows": 700, "events_per_day": 0}
    traffic = oddflow.features(None, {"source": source})
    row = pl.int_range(pl.len())
    spiked = traffic.with_columns(pl.nth(1) * (1 + 9 * (row % 100 == 90)), label=(row % 100 == 90).cast(int))
    flows = _samples.as_flows(_samples.calm(400), 0, 400).drop("bin")
    ab, bc, ac = (pl.nth(at) for at in (1, 2, 3))
    renamed = {"time": "Opened", "src_ip": "Client", "dst_ip": "Server", "bytes": "Up", "packets": "Down"}
    tables = {
        "traffic.csv": spiked,
        "short.csv": traffic[:100],
        "links.csv": spiked.select("time", ab=bc + ab, bc=ac + ab),
        **dict.fromkeys(["monday.csv", "train.csv"], spiked[:400]),
        **dict.fromkeys(["tuesday.csv", "test.csv"], spiked[400:]),
        **dict.fromkeys(["data/1.csv", "data/2.csv"], spiked),
        **dict.fromkeys(["flows.csv", "azure-logs/1.csv", "conn.log"], flows),
        "named.csv": flows.select(*renamed, Took=1000).rename(renamed),
        "index.csv": pl.DataFrame({"file": ["data/1.csv", "data/2.csv"], "warmup": 288}),
    }
    for name, table in tables.items():
        table.write_csv(folder / name)
    (folder / "flows.csv.gz").write_bytes(gzip.compress((folder / "flows.csv").read_bytes()))
    (folder / "wall.log").write_text(
        "2024-05-01T10:00:30Z wall close 10.0.0.1:40000 => 192.0.2.9:443 up=400 down=3000\n"
    )
    (folder / "exports.pcap").write_bytes(capture_of(*(v5(sequence=at) for at in range(20))))
    polls = (counter_sample(at, 7, [9000 * at] * 6, [0] * 6) for at in range(20))
    (folder / "polls.sflow").write_bytes(
        b"".join(sflow(poll, uptime=20_000 * (at + 1)) for at, poll in enumerate(polls))
    )
    (folder / "mine.toml").write_text("[detectors.pca-q]\n")
    if shutil.which("nfpcapd"):
        shutil.copy(Nfcapd.for_checks(folder, ())["input"], folder / "nfdump")


class Reader:
    """Nothing is sent anywhere but to `receiver`, and nothing listens."""

    def __init__(self, monkeypatch, folder, receiver):
        self.monkeypatch, self.folder, self.receiver = monkeypatch, folder, receiver
        self.outputs, self.names = {}, {"__name__": __name__}
        monkeypatch.setenv("SLACK_WEBHOOK_URL", receiver.url)

    def follow(self, page):
        manifests, last = {}, None
        for number, (name, language, text) in enumerate(blocks(page)):
            if language == "toml":
                name = name or f"block-{number}.toml"
                manifests[name] = text = re.sub(r'"http://127[\d.:]+"', f'"{self.receiver.url}"', text)
            if name:
                Path(name).write_text(text, "utf-8")
            elif language == "python":
                exec(text, self.names)
            elif language == "sh":
                for line in text.splitlines():
                    last = self.outputs[line] = self.command(line)
            elif language == "text" and last:
                assert_shows(last, text)
            last = last if language == "sh" else None
        for name, text in manifests.items():
            jsonschema.Draft7Validator(manifest_schema(Registry())).validate(tomllib.loads(text))
            if not any(f"-m {name}" in line for line in self.outputs):
                data = next((data for key, data in INPUT_OF_MANIFEST.items() if key in text), "traffic.csv")
                assert self.command(f"oddflow run {data} -m {name}" if data else f"oddflow validate {name}")

    def command(self, line):
        piped = {"rrdtool": "traffic.csv", "tcpdump": "capture.pcap"}.get(line.split()[0])
        plain = line.partition(" | ")[2] if piped else re.split(r" [|>] ", line)[0]
        match shlex.split(plain, comments=True):
            case ["pip", "install", *_, folder]:
                install(ROOT / folder if "contrib" in folder else Path(folder), self.monkeypatch, self.folder)
            case ["export" | "python3" | "pytest", *_]:  # CI installs and tests, as the READMEs say.
                pass
            case ["oddflow", ("control" | "demo") as name, *arguments]:  # Each has tests of its own.
                parsed(name, arguments)
            case ["oddflow", "watch", place, *options]:
                parsed("watch", [place, *options])
                return self._run_in_place_of_watch(place, options, piped)
            case ["oddflow", *arguments]:
                parsed(arguments[0], arguments[1:])
                return self._oddflow(arguments, piped, fails=line.endswith("# fails"))
            case _:
                pytest.fail(f"this test cannot run {line!r}")
        return None

    def _run_in_place_of_watch(self, place, options, piped):
        options = without(options, "--serve", "--state", "--prime", flags=["--control"])
        if place.startswith("http"):
            return self._oddflow(["validate", options[options.index("-m") + 1]])
        if place.startswith("udp"):
            place = "polls.sflow" if "source.use=sflow-counters" in options else "exports.pcap"
        elif place.endswith(".csv"):
            place = "traffic.csv"
        return self._oddflow(["run", place, *options], piped)

    def _oddflow(self, arguments, piped=None, fails=False):
        arguments = without(arguments, "--workers", "--scheduler")
        arguments += {"tune": ["--trials", "2"], "benchmark": ["--workers", "1"]}.get(arguments[0], [])
        if "/var/cache/nfdump/" in arguments:
            if not shutil.which("nfpcapd"):
                return None
            arguments = ["run", "nfdump"]
        globbed = [str(path) for word in arguments for path in expanded(word)]
        result = CliRunner().invoke(main, globbed, input=piped and Path(piped).read_bytes())
        assert bool(result.exit_code) == fails, f"{arguments}\n{result.output}"
        assert "traffic.csv" not in arguments or "Nothing was scored" not in result.output, arguments
        return result.output


def parsed(name, arguments):
    """Fails on an option or a subcommand that does not exist."""
    command = main.get_command(None, name)
    context = command.make_context(name, list(arguments))
    if hasattr(command, "commands"):
        command.commands[arguments[0]].make_context(arguments[0], arguments[1:], context)


def expanded(word):
    return sorted(Path().glob(word)) if word.endswith("*.csv") else [word]


def without(words, *options, flags=()):
    pairs = zip(["", *words], words, strict=False)
    return [word for before, word in pairs if before not in options and word not in (*options, *flags)]


def assert_shows(output, expected):
    for line in expected.splitlines():
        pattern = ".*".join(re.escape(" ".join(part.split())) for part in line.split("..."))
        assert re.search(pattern, " ".join(output.split())), f"{line!r} is not in:\n{output}"
