"""Decoded fields as a frame of records."""

import numpy as np
import polars as pl

from oddflow_plugins.sources.netflow.layouts import Integers, Slot
from oddflow_plugins.sources.netflow.repeats import Flags
from oddflow_plugins.sources.netflow.sampling import Floats

SCHEMA = pl.Schema(
    {
        "time": pl.Datetime("us"),
        "end": pl.Datetime("us"),
        "packets": pl.Float64(),
        "bytes": pl.Float64(),
        "src_ip": pl.String(),
        "dst_ip": pl.String(),
        "src_port": pl.Int32(),
        "dst_port": pl.Int32(),
        "protocol": pl.Int32(),
        "exporter": pl.String(),
        "in_interface": pl.Int64(),
        "out_interface": pl.Int64(),
        "tcp_flags": pl.Int32(),
        "fragment": pl.Boolean(),
        "src_as": pl.Int64(),
        "dst_as": pl.Int64(),
    }
)
_NUMBERS = ("src_port", "dst_port", "protocol", "in_interface", "out_interface")
_PAIRS = (
    ("src_ip", "dst_ip"),
    ("src_port", "dst_port"),
    ("in_interface", "out_interface"),
    ("src_as", "dst_as"),
)
NO_AS = 2**32 - 1
"""Reserved (RFC 7300), and what some routers send for an AS that they do not know."""
_TCP, _UDP, _IPV6_FRAGMENT = 6, 17, 44
_MORE_FRAGMENTS = 0x20


def flow_frame(
    numbers: Integers, span: tuple[Integers, Integers], rates: Floats, given: pl.DataFrame, left_out: Flags
) -> pl.DataFrame:
    """One record for each flow, and a second for a reverse direction that carried traffic.

    `given` has the addresses and the exporter, and any columns that are to follow those of `SCHEMA`.
    """

    def scaled(name: str, slot: Slot) -> pl.Series:
        return pl.Series(name, np.where(numbers[slot] < 0, np.nan, numbers[slot] * rates), nan_to_null=True)

    def known(name: str, values: Integers) -> pl.Expr:
        column = pl.lit(pl.Series(values.copy()))
        return pl.when(column >= 0).then(column).cast(SCHEMA[name], strict=False).alias(name)

    frame = given.with_columns(
        pl.Series("time", span[0]).cast(SCHEMA["time"]),
        pl.Series("end", span[1]).cast(SCHEMA["end"]),
        scaled("packets", Slot.PACKETS),
        scaled("bytes", Slot.BYTES),
        *(known(name, numbers[Slot[name.upper()]]) for name in _NUMBERS),
        known("src_as", np.where(numbers[Slot.SRC_AS] < NO_AS, numbers[Slot.SRC_AS], -1)),
        known("dst_as", np.where(numbers[Slot.DST_AS] < NO_AS, numbers[Slot.DST_AS], -1)),
        known("tcp_flags", _tcp_flags(numbers, Slot.TCP_FLAGS)),
        known("fragment", _fragments(numbers)),
    )[[*SCHEMA, *(name for name in given.columns if name not in SCHEMA)]]

    answered = ((numbers[Slot.REVERSE_PACKETS] > 0) | (numbers[Slot.REVERSE_BYTES] > 0)) & ~left_out
    if not answered.any():
        return frame.filter(pl.Series(~left_out)) if left_out.any() else frame
    reverse = frame.with_columns(
        scaled("packets", Slot.REVERSE_PACKETS),
        scaled("bytes", Slot.REVERSE_BYTES),
        known("tcp_flags", _tcp_flags(numbers, Slot.REVERSE_TCP_FLAGS)),
        *(pl.col(name).alias(other) for pair in _PAIRS for name, other in (pair, pair[::-1])),
    )
    silent = answered & (numbers[Slot.PACKETS] <= 0) & (numbers[Slot.BYTES] <= 0)
    rows = np.arange(2 * frame.height).reshape(2, -1).T[np.column_stack([~left_out & ~silent, answered])]
    return pl.concat([frame, reverse])[rows]


def _tcp_flags(numbers: Integers, slot: Slot) -> Integers:
    return np.where((numbers[Slot.PROTOCOL] == _TCP) & (numbers[slot] >= 0), numbers[slot] & 63, -1)


def _fragments(numbers: Integers) -> Integers:
    """1, 0 or -1. Few exporters state it, but all give later fragments, which have no ports, the ports 0."""
    protocol, offset, flags = (numbers[s] for s in (Slot.PROTOCOL, Slot.FRAGMENT_OFFSET, Slot.FRAGMENT_FLAGS))
    portless = (numbers[Slot.SRC_PORT] == 0) & (numbers[Slot.DST_PORT] == 0)
    stated = (offset > 0) | (flags.clip(0) & _MORE_FRAGMENTS > 0) | (protocol == _IPV6_FRAGMENT)
    known = (numbers[Slot.DST_PORT] >= 0) | (offset >= 0) | (flags >= 0)
    return np.where(stated | (portless & ((protocol == _TCP) | (protocol == _UDP))), 1, known - 1)
