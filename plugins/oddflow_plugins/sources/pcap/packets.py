"""Indexed packets as arrays of their fields, and as a frame of records."""

import attrs
import numpy as np
import polars as pl

from oddflow_plugins.sources.addresses import address_columns
from oddflow_plugins.sources.pcap import headers, links, tunnels
from oddflow_plugins.sources.pcap.framing import LINK, TIME, Bytes, Integers

_REASONS = {
    links.NOT_IP: "non_ip_packets",
    links.CUT: "packets_cut_before_ip",
    links.MALFORMED: "malformed_packets",
    links.UNKNOWN_LINK: "packets_of_unknown_links",
    links.UNTIMED: "packets_without_time",
}
_MOST_LAYERS = 3
_MOST_TUNNELS = 4096
_OPTIONAL = {
    "src_port": headers.SRC_PORT,
    "dst_port": headers.DST_PORT,
    "protocol": headers.PROTOCOL,
    "tcp_flags": headers.TCP_FLAGS,
    "fragment": headers.FRAGMENT,
}


@attrs.frozen(eq=False)
class Packets:
    """What the headers of some packets say. Only those that are `kept` have fields and addresses."""

    fates: Bytes
    fields: Integers
    addresses: Bytes
    lengths: Bytes

    @staticmethod
    def of(data: Bytes, index: Integers, fragments: Integers | None = None) -> "Packets":
        """With no table of `fragments`, each packet is read by itself."""
        rows = len(index)
        packets = Packets(
            np.empty(rows, np.uint8),
            np.zeros((headers.FIELDS, rows), np.int64),
            np.zeros((rows, 2, 16), np.uint8),
            np.zeros((rows, 2), np.uint8),
        )
        table = np.empty((0, 5), np.int64) if fragments is None else fragments
        headers.dissect(data, index, table, *attrs.astuple(packets, recurse=False))
        return packets

    @property
    def kept(self) -> np.ndarray:
        return self.fates == links.KEPT

    def skipped(self) -> dict[str, int]:
        """How many are not kept, by the name of the reason."""
        tally = np.bincount(self.fates, minlength=len(_REASONS) + 1)
        return {reason: int(tally[fate]) for fate, reason in _REASONS.items() if tally[fate]}


class Dissector:
    """Makes the records of one capture, and remembers what it had to skip."""

    def __init__(self, open_tunnels: bool) -> None:
        self._open_tunnels = open_tunnels
        self._opened_ends = np.empty(0, np.uint64)
        self.packets = 0
        self.in_tunnels = 0
        """Packets of tunnels that were not opened."""
        self.unknown_links: set[int] = set()
        self.untimed = False
        self._fragments = np.full((4093, 5), -1, np.int64)

    def records(self, data: Bytes, index: Integers) -> tuple[pl.DataFrame, dict[str, int]]:
        """The IP packets, and counts of those that were skipped or unwrapped."""
        packets = Packets.of(data, index, self._fragments)
        opened, remnants = self._open(data, index, packets)
        frame = pl.DataFrame(
            {
                "time": pl.Series(index[:, TIME].copy()).cast(pl.Datetime("us")),
                "packets": np.ones(len(index)),
                "bytes": packets.fields[headers.SIZE].astype(np.float64),
                **address_columns(packets.addresses, packets.lengths).to_dict(),
                **{name: packets.fields[row].astype(np.int32) for name, row in _OPTIONAL.items()},
            }
        ).with_columns(pl.when(pl.col(name) >= 0).then(name) for name in _OPTIONAL)
        frame = frame.cast({"fragment": pl.Boolean})

        if (skipped := packets.skipped()) or remnants.any():
            frame = frame.filter(pl.Series(packets.kept & ~remnants))
            self.unknown_links.update(np.unique(index[packets.fates == links.UNKNOWN_LINK, LINK]).tolist())
            self.untimed |= _REASONS[links.UNTIMED] in skipped
        self.packets += frame.height
        return frame, skipped | ({"unwrapped_packets": opened} if opened else {})

    def _open(self, data: Bytes, index: Integers, packets: Packets) -> tuple[int, np.ndarray]:
        """Put the packets that are carried in place of those that carry them, and say how many.

        Also gives the later fragments of the carriers, whose bytes the packets inside have counted already.
        """
        opened, remnants = np.zeros(len(index), bool), np.zeros(len(index), bool)
        rows = np.flatnonzero(packets.kept & tunnels.may_carry(packets.fields))
        layer = index[rows]
        for _ in range(_MOST_LAYERS):
            if not len(rows):
                break
            fields = packets.fields[:, rows]
            mirrored, tunnelled, layer = tunnels.carried(data, layer, fields)
            wanted = mirrored | (tunnelled & self._open_tunnels)
            self.in_tunnels += int(np.count_nonzero(tunnelled & ~wanted))
            ends = packets.addresses[rows].view(np.uint64).reshape(-1, 4) @ np.array([1, 3, 5, 7], np.uint64)
            fragmented = wanted & (fields[headers.PLACE] == 1)
            self._opened_ends = np.union1d(self._opened_ends[:_MOST_TUNNELS], ends[fragmented])
            remnants[rows] = (fields[headers.PLACE] > 1) & np.isin(ends, self._opened_ends)

            rows, layer = rows[wanted], layer[wanted]
            inner = Packets.of(data, layer, self._fragments)
            opened[rows], packets.fates[rows], packets.fields[:, rows] = True, inner.fates, inner.fields
            packets.addresses[rows], packets.lengths[rows] = inner.addresses, inner.lengths
            deeper = inner.kept & tunnels.may_carry(inner.fields)
            rows, layer = rows[deeper], layer[deeper]
        return int(np.count_nonzero(opened)), remnants
