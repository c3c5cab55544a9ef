"""The parameters of the `flows` source, and how it knows its inputs."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal
from zoneinfo import ZoneInfo

import numpy as np

import oddflow
from oddflow_plugins.formats.files import read_ahead
from oddflow_plugins.formats.text import check_encoding, head_text
from oddflow_plugins.sources.flows.connections import Connections
from oddflow_plugins.sources.flows.layout import document_confidence, find_layout
from oddflow_plugins.sources.flows.names import FIELDS, Glossary, glossary

if TYPE_CHECKING:
    import polars as pl

_PARQUET = b"PAR1"
_BATCHES_AHEAD = 2
_FILES_LOOKED_AT = 3
# As Azure and AWS write it: y=2024/m=03/d=04/h=10, 20240304T1005Z or 2024/03/04.
_TIME_IN_PATH = re.compile(
    r"(?<!\d)(20\d\d)(?:/\w+=|[/-])?([01]\d)(?:/\w+=|[/-])?([0-3]\d)(?:(?:/h\w*=|T)(\d+))?"
)


class Flows(oddflow.Source):
    """Reads flow records: CSV, JSON, Parquet, `key=value` lines, aligned text, a frame, or a folder of files.

    Columns with common names need no mapping, nor do the products in `vendors.toml`. Nested JSON members are
    named `outer.inner`, and columns with no header 1, 2, 3. Two directions are added unless a column gives
    their total, and counts are multiplied by `sampling_rate`. A line with a `length` and no bytes is one
    packet. A `session` that is logged again from the same start holds running totals, of which only the
    increase counts. `zone` holds the offset of local times. A name such as `duration_ms` gives its unit.

    An address may have its port attached. TCP flags may be `27`, `0x1b`, `.AP.SF` or `SYN|ACK`, Zeek's
    history or state, or Argus' `FSPA_FSA`. AWS logs ACK only in a SYN-ACK, so it is added unless the flow may
    be bare SYNs. `fragment`, `fragment_offset` and `ip_flags` mark fragments. An unknown protocol is 255.
    Rows of totals, and records with no time or with neither addresses nor counts, are left out and counted.
    In the hour that comes twice in autumn, a flow of over 45 minutes may be placed an hour off.
    CICFlowMeter's bytes are payload only, and goflow2's for sFlow include the link header. nfdump's outgoing
    counts are not added where they merely repeat the incoming ones. A record has to be on one line.

    A table under `vendors` has `when`, the columns by which it is known (`a|b` is either), and for any field
    its names by preference (`a+b` adds). It may have `patterns`, regular expressions whose named groups
    become columns; `only` or `skip`, as in `"type=traffic"`, where the value is a regular expression;
    `duration_unit`; `date_order`; `lateness` in minutes, as in `"15m"`; and `unit = "packet"`.

    Zeek and Elastic Common Schema give the counts of both directions; alerts and Packetbeat's interim reports
    are left out. Of Suricata only `flow` events count, or `netflow` events if those come first and alone, and
    bytes include the link header. A firewall's other events are left out, and one file holds one product.
    Each line of iptables, pfSense, OPNsense and MikroTik is one packet. Of `conntrack -E -o timestamp` only
    `DESTROY` events count. tshark's and Wireshark's lengths include the link header unless `ip.len` is there.
    Hubble, and Azure's denied flows, have no counts. Google's bytes are payload only. In Azure and Google
    Cloud, a connection that both ends report counts once, among the latest 131,072. AWS's custom formats need
    their header, `pkt-srcaddr` and `pkt-dstaddr` are preferred, and `SKIPDATA` gets a notice. With only
    pmacct's `stamp_inserted`, set `--bin` to its history. CIDDS' labels need `--label class`, and Kyoto's
    date comes from the file's name. Times with no year are of the twelve months before the file was written.

    >>> import io
    >>> text = b"start,client,dst_ip,proto,sent,got\\n1714521600,10.0.0.1,10.0.0.9,UDP,70,130\\n"
    >>> flows = Flows(columns={"src_ip": "client", "bytes": ("sent", "got")})
    >>> (records,) = flows.read(oddflow.Input("a.csv", stream=io.BytesIO(text)), oddflow.Request())
    >>> records.frame.select("time", "src_ip", "protocol", "bytes").row(0)
    (datetime.datetime(2024, 5, 1, 0, 0), '10.0.0.1', 17, 200.0)
    """

    gives = "records"
    default_extractor = "traffic"

    columns: dict[str, str | int | tuple[str, ...]] = oddflow.param(
        {},
        f"Which column holds each field: {', '.join(FIELDS)}. "
        'Several columns of packets or bytes are added; "" is none.',
    )
    vendors: dict[str, dict[str, str | tuple[str, ...]]] = oddflow.param(
        {}, "Further products, each a table as described above. They are tried before the built-in ones."
    )
    duration_unit: Literal["s", "ms", "us", "ns"] | None = oddflow.param(
        None, "The unit of the duration. The default is seconds, unless the column's name tells another."
    )
    timezone: str | None = oddflow.param(None, 'The zone of times with no offset, such as "Europe/Berlin".')
    date_order: Literal["dmy", "mdy", "ymd"] | None = oddflow.param(None, "How to read 01/02/03.")
    time_unit: Literal["s", "ms", "us", "ns", "days"] | None = oddflow.param(
        None, "The unit of times that are numbers. By default their size tells it."
    )
    time_format: str | None = oddflow.param(None, "The form of the times, in strftime's codes.")
    encoding: str | None = oddflow.param(None, 'The code page of text that is not Unicode, such as "cp1250".')

    def validate(self) -> None:
        for field in self.columns.keys() - set(FIELDS):
            close = get_close_matches(field, FIELDS, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The fields are {', '.join(FIELDS)}."
            raise ValueError(f'columns.{field}: no such field. {hint} Write FIELD = "COLUMN".')
        check_encoding(self.encoding)
        glossary().with_vendors(self.vendors)
        try:
            ZoneInfo(self.timezone or "UTC")
        except (KeyError, ValueError, OSError) as error:
            raise ValueError(f'timezone: {self.timezone!r} is not a zone such as "Europe/Berlin".') from error

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"connections": self.connections}

    @functools.cached_property
    def connections(self) -> Connections:
        return Connections()

    @classmethod
    def recognise(cls, input: oddflow.Input) -> float:
        if input.data is not None:
            return 0.0 if isinstance(input.data, np.ndarray) else _frame_confidence(input.data)
        if input.path is not None and input.path.is_dir():
            first = map(oddflow.Input.at, itertools.islice(_files_in(input.path), _FILES_LOOKED_AT))
            return max(map(cls.recognise, first), default=0.0)
        if input.head.startswith(_PARQUET):
            from oddflow_plugins.sources.flows.reading import parquet_sample

            return 0.0 if input.path is None else _frame_confidence(parquet_sample(input))
        text = head_text(input) or ""
        if (sure := document_confidence(text)) is not None:
            return sure
        if layout := find_layout(text.split("\n"), glossary()):
            return layout.confidence
        # The first line of a live stream may be all there is to go by.
        return 0.5 if text.startswith(("#separator ", "--START (")) else 0.0

    def read(self, input: oddflow.Input, request: oddflow.Request) -> Iterator[oddflow.Records]:
        names = glossary().with_vendors(self.vendors)
        if input.path is not None and input.path.is_dir():
            records = self._of_folder(input.path, request, names)
        else:
            records = self._of_file(input, request, names)
        return read_ahead(records, _BATCHES_AHEAD) if input.stream is None and not input.live else records

    def _of_folder(
        self, folder: Path, request: oddflow.Request, names: Glossary
    ) -> Iterator[oddflow.Records]:
        for path in sorted(_files_in(folder), key=lambda path: (_time_in(path.relative_to(folder)), path)):
            if self.recognise(file := oddflow.Input.at(path)) or self.columns or self.vendors:
                yield from self._of_file(file, request, names)
            else:
                self.count("other_files")
                self.notice(f"{folder}: files that hold no flow records are left out (other_files).")

    def _of_file(
        self, input: oddflow.Input, request: oddflow.Request, names: Glossary
    ) -> Iterator[oddflow.Records]:
        from oddflow_plugins.sources.flows import reading
        from oddflow_plugins.sources.flows.convert import Converter
        from oddflow_plugins.sources.flows.pieces import Faults
        from oddflow_plugins.sources.flows.products import Products

        mapping = {
            field: str(name) if isinstance(name, int) else name for field, name in self.columns.items()
        }
        mapping |= {field: name for field, name in (("time", request.time), ("label", request.label)) if name}
        clock = {name: getattr(self, name) for name in ("timezone", "date_order", "time_unit", "time_format")}
        faults = Faults(input, self)
        converter = Converter(
            faults, names, self.connections, mapping, clock, self.duration_unit, request.key
        )
        if isinstance(input.data, np.ndarray):
            raise oddflow.InputError(f"{input.name}: flow records need named columns. Pass a frame.")
        if input.data is not None:
            pieces = reading.frame_pieces(input.data)
        elif input.head.startswith(_PARQUET):
            pieces = reading.parquet_pieces(input)
        else:
            listed = ([chosen] if isinstance(chosen, str) else chosen for chosen in mapping.values())
            mapped = [name for chosen in listed for name in chosen if name]
            pieces = reading.text_pieces(faults, converter, mapped, self.encoding)
        if not mapping.keys() & {"src_ip", "dst_ip"}:
            pieces = reading.with_messages_read(pieces, faults, names)
        yield from filter(
            len, map(converter.records, Products(faults, names, self.connections).adapted(pieces))
        )
        if converter.problem and not (converter.has_flows or input.live):
            raise oddflow.InputError(converter.problem)


def _files_in(folder: Path) -> Iterator[Path]:
    for path in folder.rglob("*"):
        is_hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        if not is_hidden and path.is_file() and path.stat().st_size:
            yield path


def _time_in(path: Path) -> tuple[str, ...]:
    """Clouds file their logs by resource first, and only then by time."""
    return max(_TIME_IN_PATH.findall(path.as_posix()), default=())


def _frame_confidence(frame: pl.DataFrame) -> float:
    from oddflow_plugins.sources.flows.pieces import flattened

    first = flattened(frame.head(1))
    return glossary().confidence(first.columns, first.row(0) if first.height else ())
