"""What the logs of some products need before their columns mean what their names say."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

import attrs
import polars as pl

from oddflow_plugins.sources.flows import cells
from oddflow_plugins.sources.flows.connections import Connections
from oddflow_plugins.sources.flows.names import AMOUNTS, Glossary, Vendor, by_plain_name
from oddflow_plugins.sources.flows.pieces import Faults, Piece
from oddflow_plugins.sources.flows.tcp_flags import ACK, BITS, FIN, SYN, tcp_flags

Columns = Mapping[str, pl.Series]
"""By their plain names."""

_LONGEST_SYN = 80
_GCP_CONNECTION = ("srcip", "destip", "srcport", "destport", "protocol")
_HUBBLE_PROTOCOLS = {"l4tcp": 6, "l4udp": 17, "l4icmpv4": 1, "l4icmpv6": 58, "l4sctp": 132}
_LAYERS = ("ip", "tcp", "udp")
_PORTS_AND_FLAGS = (
    r"(?P<src_port>\d+) +(?:→|>|\\342\\206\\222) +(?P<dst_port>\d+)(?: \[(?P<tcp_flags>[A-Z, ]+)\])?"
)
_OVER_UDP = (
    r"^(M?DNS|G?QUIC|HTTP3|DTLS|NTP|SSDP|DHCP|NBNS|LLMNR|SNMP|STUN|RTC?P|Syslog|CFLOW|WireGuard|ISAKMP)"
)
_OVER_TCP = r"^(TLS|SSL|HTTP|SSH|FTP|SMTP|IMAP|POP|SMB|BGP|LDAP|TELNET|RDP|OCSP|WebSocket|MySQL|PGSQL)"
_LINK_ADDRESS = r"^\w\w(:\w\w){5}$|_\w\w(:\w\w){0,2}$"


class Products:
    """Knows a product by its columns, whatever holds them. It takes the pieces of one input, in order."""

    def __init__(self, faults: Faults, names: Glossary, connections: Connections) -> None:
        self._faults, self._names, self._connections = faults, names, connections
        self._suricata_event: str | None = None
        self._other_events = False

    def adapted(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        yield from (piece for piece in map(self._adapted, pieces) if piece.frame.height)
        if self._other_events and self._suricata_event is None and not self._faults.input.live:
            self._faults.report("", "it has no flow events. Add `flow` to the types of Suricata's eve-log.")

    def _adapted(self, piece: Piece) -> Piece:
        names = by_plain_name(piece.frame.columns)
        vendor = self._names.vendor(piece.frame.columns)
        piece = self._traffic_only(piece, vendor, names)
        for signs, adapt in (
            ({"eventtype"}, self._events),
            ({"sourceip", "destinationip"}, self._elastic),
            ({"reporter", "srcip", "destip", "starttime"}, self._gcp),
            ({"tcpflags", "srcaddr", "start", "end", "packets", "bytes"}, self._aws),
            ({"logstatus"}, self._aws_losses),
            ({"ipkt", "ibyt", "opkt", "obyt", "pr"}, self._nfdump),
            ({"inpackets", "inbytes", "outpackets", "outbytes", "proto", "exportsysid"}, self._nfdump),
            ({"flowduration", "timestamp"}, self._cicflowmeter),
            ("hubble", self._hubble),
            ("pfsense", self._pfsense),
            ("tshark", self._packet_list),
            ("wireshark", self._packet_list),
        ):
            if piece.frame.height and (
                signs == vendor.name if isinstance(signs, str) else signs <= names.keys()
            ):
                piece = adapt(piece, {plain: piece.frame.get_column(name) for plain, name in names.items()})
        return piece

    def _traffic_only(self, piece: Piece, vendor: Vendor, names: Mapping[str, str]) -> Piece:
        for rule, wanted in ((vendor.only, True), (vendor.skip, False)):
            if rule is not None and rule[0] in names:
                column = piece.frame.get_column(names[rule[0]]).cast(pl.String)
                others = [
                    text for text in column.drop_nulls().unique() if bool(rule[1].fullmatch(text)) != wanted
                ]
                notice = f"of the events of {vendor.name}, only those that count traffic are read"
                piece = self._left_out(piece, column.is_in(others), "other_events", notice)
        return piece

    def _left_out(self, piece: Piece, unwanted: pl.Series, count: str, notice: str) -> Piece:
        if lost := int(unwanted.sum()):
            self._faults.tell(count, lost, notice)
        return piece.without(unwanted)

    def _events(self, piece: Piece, columns: Columns) -> Piece:
        kinds = columns["eventtype"].cast(pl.String)
        suricata = {"timestamp", "flowid", "destip"} <= columns.keys() or "statsuptime" in columns
        if not suricata or columns.keys() & AMOUNTS:
            # pmacct marks the start and the end of each batch.
            return piece.without(kinds.is_in(["purge_init", "purge_close"]))
        # Suricata can log each connection both as one `flow` and as two `netflow`.
        self._suricata_event = self._suricata_event or next(
            (kind for kind in ("flow", "netflow") if kind in kinds), None
        )
        others = kinds.ne_missing(self._suricata_event or "flow")
        self._other_events |= others.any()
        if self._suricata_event == "netflow":  # Alerts bring the columns of `flow` with them.
            piece = attrs.evolve(piece, frame=piece.frame.select(pl.exclude(r"^flow\..*$")))
        return self._left_out(piece, others, "other_events", "of Suricata's events, only the flows are read")

    def _elastic(self, piece: Piece, columns: Columns) -> Piece:
        for amount in AMOUNTS:
            sides = [columns[name] for name in (f"source{amount}", f"destination{amount}") if name in columns]
            if (
                sides
                and (total := columns.get(f"network{amount}")) is not None
                and cells.stated(total).has_nulls()
            ):
                numbers = pl.DataFrame([cells.amounts(cells.stated(side), ",") for side in sides])
                added = numbers.sum_horizontal().set(numbers.max_horizontal().is_null(), None)
                piece = piece.with_column(
                    cells.stated(total).cast(pl.String).fill_null(added.cast(pl.String))
                )
        if "eventend" in columns and "timestamp" in columns:
            # @timestamp is when the flow was logged, so it must not pass for its start.
            logged = columns["timestamp"]
            piece = piece.with_column(cells.without(logged, cells.stated(columns["eventend"]).is_not_null()))
        unwanted = pl.repeat(False, piece.frame.height, eager=True)
        for name, kinds in (("flowfinal", ["false"]), ("eventkind", ["alert", "signal", "metric"])):
            if name in columns:
                unwanted |= columns[name].cast(pl.String).str.to_lowercase().is_in(kinds).fill_null(False)
        if "suricataeveeventtype" in columns:
            unwanted |= (columns["suricataeveeventtype"] != "flow").fill_null(False)
        notice = "alerts and the interim reports of flows are left out, as the final report counts it all"
        return self._left_out(piece, unwanted, "other_events", notice)

    def _gcp(self, piece: Piece, columns: Columns) -> Piece:
        for amount in AMOUNTS:
            if (dropped := columns.get(f"{amount}dropped")) is not None:
                sent = columns.get(f"{amount}sent", dropped.alias(f"{amount}_sent"))
                piece = piece.with_column(sent.cast(pl.String).fill_null(dropped.cast(pl.String)))
        keys = zip(
            *(columns[name].cast(pl.String) for name in _GCP_CONNECTION if name in columns), strict=True
        )
        again = [
            not self._connections.is_own(key, [by]) for key, by in zip(keys, columns["reporter"], strict=True)
        ]
        return self._left_out(piece, pl.Series(again), "duplicate_records", Connections.NOTICE)

    def _aws(self, piece: Piece, columns: Columns) -> Piece:
        """AWS logs ACK only within a SYN-ACK, so that every client would seem to send nothing but SYNs."""
        if not columns.keys() & {"logstatus", "interfaceid", "accountid", "action"}:
            return piece
        flags = tcp_flags(columns["tcpflags"])
        packets, size = (cells.amounts(cells.stated(columns[amount]), ",") for amount in AMOUNTS)
        bare = ((flags & (SYN | FIN)) == SYN) & (size <= _LONGEST_SYN * packets)
        return piece.with_column(
            flags.zip_with(bare.fill_null(True), flags | ACK).alias(columns["tcpflags"].name)
        )

    def _aws_losses(self, piece: Piece, columns: Columns) -> Piece:
        notice = "AWS says that it has skipped records (SKIPDATA), so some traffic is lost"
        return self._left_out(
            piece, columns["logstatus"].cast(pl.String) == "SKIPDATA", "gaps_in_log", notice
        )

    def _hubble(self, piece: Piece, columns: Columns) -> Piece:
        """The protocol is the name of a member, and each flag is a member of that."""
        inner = {name.removeprefix("flow"): column for name, column in columns.items()}
        protocol = pl.coalesce(
            pl.lit(None, pl.Int32),
            *(
                pl.when(column.is_not_null()).then(number)
                for start, number in _HUBBLE_PROTOCOLS.items()
                for name, column in inner.items()
                if name.startswith(start)
            ),
        )
        flags = [
            (inner[f"l4tcpflags{flag}"].cast(pl.String) == "true").cast(pl.Int32) * bit
            for flag, bit in BITS.items()
            if f"l4tcpflags{flag}" in inner
        ]
        frame = piece.frame.with_columns(
            protocol=protocol, tcp_flags=pl.sum_horizontal(flags) if flags else None
        )
        notice = "Hubble's events that name no address, such as those of its own losses, are left out"
        return self._left_out(
            attrs.evolve(piece, frame=frame), inner["ipsource"].is_null(), "other_events", notice
        )

    def _pfsense(self, piece: Piece, columns: Columns) -> Piece:
        """The length of an IPv6 packet is that of its payload."""
        length = columns["length"].cast(pl.Float64, strict=False)
        return piece.with_column(length + (columns["ipversion"] == "6").cast(pl.Int32) * 40)

    def _packet_list(self, piece: Piece, columns: Columns) -> Piece:
        """Wireshark names the highest protocol that it knows, and lists each layer of a tunnel."""
        frame = piece.frame
        layered = [name for key, name in by_plain_name(frame.columns).items() if key.startswith(_LAYERS)]
        frame = frame.with_columns(pl.col(layered).cast(pl.String).str.replace(",.*", ""))
        if "info" in columns:
            told = columns["info"].cast(pl.String).str.extract_groups(_PORTS_AND_FLAGS).struct.unnest()
            known = self._names.roles(frame.columns)
            frame = frame.with_columns(column for column in told if column.name not in known)
        if (named := columns.get("protocol", columns.get("wscolprotocol"))) is not None:
            name = pl.col(named.name).cast(pl.String)
            carried = (
                pl.when(name.str.contains(_OVER_UDP)).then(17).when(name.str.contains(_OVER_TCP)).then(6)
            )
            frame = frame.with_columns(pl.coalesce(carried.cast(pl.String), name).alias(named.name))
        sources = frame.select(
            pl.coalesce(pl.col(self._names.roles(frame.columns)["src_ip"]).replace("", None))
        )
        linked = sources.to_series().cast(pl.String).str.contains(_LINK_ADDRESS).fill_null(True)
        if linked.any():
            self._faults.source.count("non_ip_packets", int(linked.sum()))
        return attrs.evolve(piece, frame=frame).without(linked)

    def _nfdump(self, piece: Piece, columns: Columns) -> Piece:
        """Some firewalls send each count twice, as incoming and as outgoing. No TCP is that symmetric."""
        names = (
            ("ipkt", "ibyt", "opkt", "obyt")
            if "ipkt" in columns
            else ("inpackets", "inbytes", "outpackets", "outbytes")
        )
        packets, size, packets_out, size_out = (
            cells.amounts(cells.stated(columns[name]), ",") for name in names
        )
        twins = (packets == packets_out) & (size == size_out) & (size > 0)
        if not twins.any():
            return piece
        tcp = cells.protocols(columns["pr" if "pr" in columns else "proto"]) == 6
        if ((size_out > 0) & ~twins).any() or not (twins & tcp).any():
            return piece
        self._faults.notice("its outgoing counts repeat the incoming ones, and are not added.")
        return attrs.evolve(piece, frame=piece.frame.drop(columns[name].name for name in names[2:]))

    def _cicflowmeter(self, piece: Piece, columns: Columns) -> Piece:
        counts = {
            bit: columns.get(f"{flag}flagcnt", columns.get(f"{flag}flagcount")) for flag, bit in BITS.items()
        }
        seen = [
            (cells.amounts(cells.stated(count), ",") > 0).cast(pl.Int32).alias(str(bit)) * bit
            for bit, count in counts.items()
            if count is not None
        ]
        if seen:
            piece = piece.with_column(pl.DataFrame(seen).sum_horizontal().alias("tcp_flags"))
        if (
            self._names.vendor(columns).name == "cicflowmeter"
            and (times := columns["timestamp"]).dtype == pl.String
        ):
            hours = times.str.extract(r"/\d+ (\d\d?):[\d:]+\s*$").cast(pl.Int32)
            if hours.is_between(1, 7).any() and hours.is_between(1, 12).all():
                self._faults.notice(
                    "its times have no AM or PM, and are read on the 24-hour clock. The published CIC data "
                    "sets write 13:00 as 01:00, so their afternoons come before their mornings."
                )
        return piece
