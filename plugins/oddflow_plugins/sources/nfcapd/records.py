"""The lines that nfdump prints, as the records that the `netflow` source makes of the same datagrams."""

import zlib
from collections import Counter

import numpy as np
import polars as pl

import oddflow
from oddflow_plugins.sources.netflow.flows import flow_frame
from oddflow_plugins.sources.netflow.layouts import Counting, Integers, Slot
from oddflow_plugins.sources.netflow.repeats import Directions, Flags, LongFlows

# Times are asked for as dates: nfdump 1.7.1 gives the wrong milliseconds for an end in epoch seconds.
TOKENS = "ts te tr sa da sp dp pr pkt byt opkt obyt fl ra in out sas das tos flg dir".split()  # noqa: SIM905
EVENT_TOKENS = ["msec", "nfc", "evt"]
"""Of firewalls' records. Some builds of nfdump lack them."""

_NUMBERS = {
    Slot.SRC_PORT: "sp",
    Slot.PROTOCOL: "pr",
    Slot.IN_INTERFACE: "in",
    Slot.OUT_INTERFACE: "out",
    Slot.SRC_AS: "sas",
    Slot.DST_AS: "das",
    Slot.PACKETS: "pkt",
    Slot.BYTES: "byt",
    Slot.REVERSE_PACKETS: "opkt",
    Slot.REVERSE_BYTES: "obyt",
    Slot.FLOW_ID: "nfc",
}
_LONGEST_ADDRESS = 45
_DAY = 86_400 * 10**6


class Converter:
    """Converts the lines of one input, in order."""

    def __init__(self, source: oddflow.Source, long_flows: LongFlows) -> None:
        self._source, self._long_flows, self._directions = source, long_flows, Directions()
        self._evidence: Counter[tuple[int, str]] = Counter()
        """By exporter: its records with incoming counters, with outgoing ones, and with the two alike."""

    def records(self, lines: bytes, tokens: list[str], ident: str) -> oddflow.Records:
        """`ident` is the collector's name for the exporter, for records that lack its address."""
        text = pl.read_csv(lines, has_header=False, schema=dict.fromkeys(tokens, pl.String), quote_char=None)
        text = text.select(
            pl.all().str.strip_chars(),
            *(pl.lit("").alias(name) for name in EVENT_TOKENS if name not in tokens),
        ).drop_nulls("sa")
        given = text.select(
            src_ip="sa",
            dst_ip="da",
            exporter=pl.col("ra").replace("0.0.0.0", ident),
            flows=pl.col("fl").cast(pl.Float64).clip(1),
            tos="tos",
        )
        names = given["exporter"].unique()
        codes = [zlib.crc32(name.encode()) for name in names]
        exporters = given["exporter"].replace_strict(names, codes, return_dtype=pl.Int64).to_numpy()
        padded = (
            given[name].str.pad_end(_LONGEST_ADDRESS).str.join().item() for name in ("src_ip", "dst_ip")
        )
        addresses = np.stack(
            [np.frombuffer(each.encode(), np.uint8).reshape(-1, _LONGEST_ADDRESS) for each in padded], 1
        )

        numbers, (start, end) = _numbers(text), self._span(text)
        numbers[Slot.START] = start
        events = ~text["evt"].is_in(["", "INVALID"]).to_numpy() & (numbers[Slot.FLOW_ID] > 0)
        self._sort_out_counters(numbers, exporters, events)
        counting = np.where(events, Counting.SINCE_LAST_EVENT, Counting.OWN_SPAN)
        repeated = self._long_flows.subtract(numbers, addresses, exporters, counting, (start, end))
        unnamed = given.select(pl.any_horizontal(pl.col("src_ip", "dst_ip").is_in(["0.0.0.0", "::"])))
        second = self._directions.seconds(numbers, addresses, ~unnamed.to_series().to_numpy(), exporters, end)
        for name, flags in (("repeated_flows", repeated), ("flows_exported_twice", second)):
            if flags.any():
                self._source.count(name, int(flags.sum()))
        return oddflow.Records(flow_frame(numbers, (start, end), np.ones(len(end)), given, repeated | second))

    def _span(self, text: pl.DataFrame) -> tuple[Integers, Integers]:
        """nfcapd leaves a time that it does not know 0."""
        dates = (
            pl.col(name).str.to_datetime("%F %T%.f", time_unit="us", strict=False) for name in TOKENS[:3]
        )
        times = text.select(*(date.to_physical() for date in dates), _whole("msec") * 1000).fill_null(0)
        start, end, received, event = (column.to_numpy() for column in times)
        end = np.select([end > 0, event > 0, start > 0], [end, event, start], received)
        if untimed := int(np.count_nonzero((end == received) & (start <= 0))):
            self._source.count("flows_timed_by_arrival", untimed)
            self._source.notice(
                "nfcapd has stored no times for some flows, so they are placed at their arrival."
            )
        start = np.where((start > 0) & (start <= end), start, end)
        # No flow ends long after its arrival: the device's two counts of uptime disagree.
        ahead = np.where((received > 0) & (end > received + _DAY), end - received, 0)
        if ahead.any():
            self._source.count("flows_with_repaired_times", int(np.count_nonzero(ahead)))
        return start - ahead, end - ahead

    def _sort_out_counters(self, numbers: Integers, exporters: Integers, events: Flags) -> None:
        """nfcapd stores the reverse direction and a flow's counters on its way out in the same two fields.
        An exporter means the second if they nearly always repeat the incoming ones, or stand alone."""
        forward, reverse = (
            numbers[Slot.PACKETS : Slot.BYTES + 1],
            numbers[Slot.REVERSE_PACKETS : Slot.REVERSE_BYTES + 1],
        )
        incoming, outgoing = (forward > 0).any(0), (reverse > 0).any(0) & ~events
        alike = outgoing & (forward[0] == reverse[0]) & (abs(forward[1] - reverse[1]) <= forward[1] / 10)
        for exporter in np.unique(exporters).tolist():
            own = exporters == exporter
            for name, flags in (("incoming", incoming), ("outgoing", outgoing), ("alike", alike)):
                self._evidence[exporter, name] += int(np.count_nonzero(flags & own))
            same = own & outgoing
            if not self._evidence[exporter, "incoming"]:
                forward[:, same] = reverse[:, same]
            elif self._evidence[exporter, "alike"] < 0.9 * self._evidence[exporter, "outgoing"]:
                same &= ~incoming & (numbers[Slot.DIRECTION] == 1)
            reverse[:, same] = 0
        if ((reverse > 0).any(0) & ~events).any():
            self._source.notice(
                "The outgoing counters differ from the incoming, so they are the reverse direction."
            )
        for lacking, other, what in ((0, 1, "packets"), (1, 0, "bytes")):
            for counters in (forward, reverse):
                if (absent := (counters[lacking] == 0) & (counters[other] > 0)).any():
                    counters[lacking, absent] = -1
                    self._source.notice(f"Some flows have no count of {what}, and add nothing to that sum.")


def _whole(token: str) -> pl.Expr:
    return pl.col(token).cast(pl.Int64, strict=False)


def _numbers(text: pl.DataFrame) -> Integers:
    # For ICMP nfdump writes TYPE.CODE where NetFlow has 256 × TYPE + CODE.
    icmp = pl.col("dp").str.split_exact(".", 1).struct
    kind, code = (icmp[at].str.strip_chars().cast(pl.Int64, strict=False) for at in range(2))
    columns = {slot: _whole(token) for slot, token in _NUMBERS.items()} | {
        Slot.DST_PORT: pl.coalesce(256 * kind + code, kind),
        Slot.TCP_FLAGS: pl.sum_horizontal(
            pl.col("flg").str.contains(letter, literal=True) * 2**bit for bit, letter in enumerate("FSRPAU")
        ),
        Slot.DIRECTION: pl.col("dir") == "E",
    }
    table = text.select(
        column.cast(pl.Int64).fill_null(-1).alias(slot.name) for slot, column in columns.items()
    )
    numbers = np.full((len(Slot), text.height), -1, np.int64)
    numbers[list(columns)] = table.to_numpy().T
    return numbers
