"""The `nfcapd` source: the files of the nfdump collectors, read through `nfdump`."""

from __future__ import annotations

import functools
import os
import re
import shutil
import struct
import subprocess
import tempfile
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import oddflow
from oddflow_plugins.formats.files import as_file

if TYPE_CHECKING:
    from oddflow_plugins.sources.netflow.repeats import LongFlows
    from oddflow_plugins.sources.nfcapd.records import Converter

_MAGICS = (b"\x0c\xa5\x01\x00", b"\x0c\xa5\x02\x00", b"\xa5\x0c\x00\x01", b"\xa5\x0c\x00\x02")
_FINISHED_FILE = re.compile(r"nfcapd\.(\d{12})(\d\d)?([+-]\d{4})?(\.(gz|xz|bz2|zst))?")
_OPEN_FILE = re.compile(r"nfcapd\.current(\.\d+)?")
_BLOCK_BYTES = 8 * 2**20
_TROUBLE = re.compile(r"(?i)skip|corrupt|error|short read|no longer supported|bad magic|unexpected")


class Nfcapd(oddflow.Source):
    """Reads a file of nfcapd, sfcapd or nfpcapd, or a folder of them. It needs the program `nfdump`.

    A folder's files, at any depth, are read in order of the time in their names. The collector has applied
    the sampling rates. The records are those that `netflow` gives for the same datagrams, as far as nfcapd
    has kept their fields. A file that `nfdump` skips, wholly or in part, is an error and not a quiet
    spell.

    nfcapd keeps the reverse direction and outgoing counters in the same fields. They are taken for the same
    traffic if nine in ten of an exporter's records repeat the incoming ones. It stores running totals as if
    they were increases, so those count twice. Version 1.7.1 drops layer 2 octets, a rate in the record and
    IPFIX times in seconds; a flow with no time is placed at its arrival.

    >>> import io
    >>> Nfcapd.recognise(oddflow.Input("nfcapd.202405010000", stream=io.BytesIO(b"\\x0c\\xa5\\x02\\x00")))
    1.0
    """

    gives = "records"
    default_extractor = "traffic"

    @classmethod
    def recognise(cls, input: oddflow.Input) -> float:
        if input.path is not None and input.path.is_dir():
            return 0.9 if next(_files_in(input.path), None) else 0.0
        return float(input.head.startswith(_MAGICS))

    @classmethod
    def for_checks(cls, folder: Path, columns: tuple[str, ...]) -> dict[str, Any]:
        """A sample that nfpcapd, which comes with nfdump, makes of a minute of UDP packets."""
        if (program := shutil.which("nfpcapd")) is None:
            raise oddflow.InputError("nfcapd: its sample is made with nfpcapd. Install nfdump.")
        capture = struct.pack("<IHHqII", 0xA1B2C3D4, 2, 4, 0, 65535, 1)
        for second in range(60):
            capture += struct.pack("<4I", 1_714_521_600 + second, 0, 46, 46) + bytes(12) + b"\x08\x00"
            capture += struct.pack(">BxH4xBBxx8B", 0x45, 32, 64, 17, 192, 0, 2, second + 1, 192, 0, 2, 200)
            capture += struct.pack(">3H6x", 40000, 123, 12)
        (folder / "sample.pcap").write_bytes(capture)
        subprocess.run(
            [program, "-r", "sample.pcap", "-w", "."], cwd=folder, capture_output=True, check=False
        )
        return {"input": min(_files_in(folder))}

    def get_state(self) -> dict[str, Any]:
        return {"long_flows": self.long_flows}

    @functools.cached_property
    def long_flows(self) -> LongFlows:
        from oddflow_plugins.sources.netflow.repeats import LongFlows

        return LongFlows()

    def read(self, input: oddflow.Input, request: oddflow.Request) -> Iterator[oddflow.Records]:
        from oddflow_plugins.sources.nfcapd.records import Converter

        if (program := shutil.which("nfdump")) is None:
            raise oddflow.InputError(f"{input.name}: nfcapd files are read through nfdump. Install it.")
        if request.label:
            raise oddflow.InputError(f"{input.name}: nfcapd files have no labels. Remove --label.")
        files, converter = [input], Converter(self, self.long_flows)
        if input.path is not None and input.path.is_dir():
            paths = sorted(_files_in(input.path), key=lambda path: (_time_in(path.name), path))
            files = [oddflow.Input.at(path) for path in paths]
            others = set(input.path.rglob("nfcapd.*")).difference(paths)
            if strays := sorted(
                path.name for path in others if path.is_file() and not _OPEN_FILE.fullmatch(path.name)
            ):
                self.notice(
                    f"{input.name}: files such as {strays[0]} ({len(strays):,} in all) are not named as "
                    "nfcapd names its own, and are left out. To read them, give them one by one."
                )
        for file in files:
            if not file.head.startswith(_MAGICS):
                raise oddflow.InputError(f"{file.name}: this is not an nfcapd file. Check it, or remove it.")
            with as_file(file) as path:
                yield from self._dump([program, "-r", str(path)], file.name, converter)

    def _dump(self, command: list[str], name: str, converter: Converter) -> Iterator[oddflow.Records]:
        from oddflow_plugins.sources.nfcapd.records import EVENT_TOKENS, TOKENS

        environment = os.environ | {"TZ": "UTC0", "LC_ALL": "C"}
        about = subprocess.run([*command, "-I"], capture_output=True, env=environment, check=False)
        summary = dict(re.findall(r"(?m)^(\w+): (.*)$", about.stdout.decode(errors="replace")))
        command = [*command, "-q", "-N", "-6", "-o"]
        trial = [*command, _format(EVENT_TOKENS), "-c", "1"]
        knows_events = not subprocess.run(trial, capture_output=True, env=environment, check=False).returncode
        tokens = TOKENS + EVENT_TOKENS * knows_events
        command.append(_format(tokens))
        count = 0
        with (
            tempfile.TemporaryFile() as errors,
            subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, env=environment) as nfdump,
        ):
            assert nfdump.stdout is not None
            while lines := nfdump.stdout.read(_BLOCK_BYTES) + nfdump.stdout.readline():
                if b"," in lines:  # Otherwise it says that there are no flows.
                    count += lines.count(b"\n")
                    yield converter.records(lines, tokens, summary.get("Ident", "none"))
            nfdump.wait()
            errors.seek(0)
            said = errors.read(2**16).decode(errors="replace").strip().splitlines()
        trouble = [line for line in said if _TROUBLE.search(line)]
        if nfdump.returncode or trouble or (not count and summary.get("Flows") != "0"):
            reason = (trouble or said or [f"it gave no records, with exit status {nfdump.returncode}"])[0]
            raise oddflow.InputError(
                f"{name}: nfdump cannot read all of it ({reason.strip()[:200]}). If an old nfdump "
                "wrote it, export it with that version (-o csv); if it is damaged, copy it again."
            )


def _format(tokens: list[str]) -> str:
    return "fmt:" + ",".join(f"%{token}" for token in tokens)


def _time_in(name: str) -> datetime:
    """`nfcapd -Z` adds the zone, so that the hour that is repeated in autumn can be put in order."""
    minute, second, zone, *_ = _FINISHED_FILE.findall(name)[0]
    try:
        return datetime.strptime(f"{minute}{second or '00'}{zone or '+0000'}", "%Y%m%d%H%M%S%z")
    except ValueError:
        return datetime.max.replace(tzinfo=UTC)


def _files_in(folder: Path) -> Iterator[Path]:
    return (path for path in folder.rglob("nfcapd.*") if _FINISHED_FILE.fullmatch(path.name))
