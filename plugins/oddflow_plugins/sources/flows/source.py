"""The parameters of the `flows` source, and how it knows its inputs."""

from __future__ import annotations

from collections.abc import Iterator
from difflib import get_close_matches
from typing import TYPE_CHECKING, Literal
from zoneinfo import ZoneInfo

import numpy as np

import oddflow
from oddflow_plugins.formats.files import read_ahead
from oddflow_plugins.formats.text import check_encoding, head_text
from oddflow_plugins.sources.flows.layout import document_confidence, find_layout
from oddflow_plugins.sources.flows.names import FIELDS, confidence

if TYPE_CHECKING:
    import polars as pl

_PARQUET = b"PAR1"
_BATCHES_AHEAD = 2


class Flows(oddflow.Source):
    """Reads flow records: CSV, JSON, Parquet or a frame, and the logs of Zeek, Suricata, clouds and others.

    Columns with common names need no mapping, nor do nfdump, goflow2, pmacct, Elastic Common Schema, AWS,
    Azure, Google Cloud, CICFlowMeter, CIDDS and Kyoto 2006+. The two directions of a connection are added,
    and packets and bytes are multiplied by the sampling rate if a column gives it.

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
        try:
            ZoneInfo(self.timezone or "UTC")
        except (KeyError, ValueError, OSError) as error:
            raise ValueError(f'timezone: {self.timezone!r} is not a zone such as "Europe/Berlin".') from error

    @classmethod
    def recognise(cls, input: oddflow.Input) -> float:
        if input.data is not None:
            return 0.0 if isinstance(input.data, np.ndarray) else _frame_confidence(input.data)
        if input.head.startswith(_PARQUET):
            from oddflow_plugins.sources.flows.reading import parquet_sample

            return 0.0 if input.path is None else _frame_confidence(parquet_sample(input))
        text = head_text(input) or ""
        if (sure := document_confidence(text)) is not None:
            return sure
        if layout := find_layout(text.split("\n")):
            return layout.confidence
        # The first line of a live stream may be all there is to go by.
        return 0.5 if text.startswith(("#separator ", "--START (")) else 0.0

    def read(self, input: oddflow.Input, request: oddflow.Request) -> Iterator[oddflow.Records]:
        from oddflow_plugins.sources.flows import reading
        from oddflow_plugins.sources.flows.convert import Converter
        from oddflow_plugins.sources.flows.pieces import Faults
        from oddflow_plugins.sources.flows.products import Products

        mapping = {field: str(one) if isinstance(one, int) else one for field, one in self.columns.items()}
        mapping |= {field: name for field, name in (("time", request.time), ("label", request.label)) if name}
        clock = {name: getattr(self, name) for name in ("timezone", "date_order", "time_unit", "time_format")}
        faults = Faults(input, self)
        converter = Converter(faults, mapping, clock, self.duration_unit, request.key)
        if isinstance(input.data, np.ndarray):
            raise oddflow.InputError(f"{input.name}: flow records need named columns. Pass a frame.")
        if input.data is not None:
            pieces = reading.frame_pieces(input.data)
        elif input.head.startswith(_PARQUET):
            pieces = reading.parquet_pieces(input)
        else:
            mapped = [
                name for one in mapping.values() for name in ([one] if isinstance(one, str) else one) if name
            ]
            pieces = reading.text_pieces(faults, converter, mapped, self.encoding)
        records = filter(len, map(converter.records, Products(faults).adapted(pieces)))
        return read_ahead(records, _BATCHES_AHEAD) if input.stream is None and not input.live else records


def _frame_confidence(frame: pl.DataFrame) -> float:
    from oddflow_plugins.sources.flows.pieces import flattened

    first = flattened(frame.head(1))
    return confidence(first.columns, first.row(0) if first.height else ())
