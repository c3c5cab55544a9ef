"""The `pcap` source."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import oddflow
from oddflow_plugins.sources.pcap.containers import Capture, is_capture

if TYPE_CHECKING:
    import polars as pl

_BLOCK_BYTES = 8 * 2**20
_EXPORT_PORTS = (2055, 4739, 6343, 9995, 9996)
_UDP = 17


class Pcap(oddflow.Source):
    """Reads packet captures, pcap or pcapng, as one record for each IP packet.

    A packet's bytes are those that its IP header states, so a snap length does not change them. Where
    segmentation offload left that 0, they are the length on the wire less the link's header. A field that the
    snap length cut off is empty. A later fragment takes the ports of its first fragment, if that came in the
    minute before and is among the few thousand remembered.

    Links: Ethernet, raw IP, PPP, PPPoE, Cisco HDLC, Frame Relay, ATM, FDDI, Linux cooked, NFLOG, BSD's
    loopback, pflog and enc, PKTAP and Juniper's. Before IP there may be VLAN tags, 802.1BR, VN-Tag, Cisco's
    metadata, HSR, unencrypted MACsec, SNAP, 802.1ah, TRILL, NSH and MPLS, which carries IP if the length fits
    and otherwise Ethernet. Mirrored packets (ERSPAN, TZSP) are always unwrapped.

    Damaged framing is an error, as is a packet over 1 MiB or a pcapng block over 16 MiB. pcapng's simple
    blocks have no time, and are skipped.

    Fragments are not put together. Packets that are not IP, are cut before the IP header's length, are
    malformed or are of an unknown link such as 802.11 are skipped and counted. A capture that ends inside a
    packet is read up to there, with a notice.

    >>> import io
    >>> capture = bytes.fromhex(
    ...     "a1b2c3d4 00020004 00000000 00000000 00000018 00000065"  # raw IP, cut to 24 bytes
    ...     "65920080 00000000 00000018 000005dc"
    ...     "450005dc 00000000 40110000 c0000201 c6336407 14e90035"
    ... )
    >>> (records,) = Pcap().read(oddflow.Input("example", stream=io.BytesIO(capture)), oddflow.Request())
    >>> records.frame.select("src_ip", "dst_ip", "dst_port", "bytes").row(0)
    ('192.0.2.1', '198.51.100.7', 53, 1500.0)
    """

    gives = "records"
    default_extractor = "traffic"

    open_tunnels: bool = oddflow.param(
        False, "Count the packets inside GRE, VXLAN, Geneve and IP in IP, in place of the tunnel's own."
    )

    @classmethod
    def recognise(cls, input: oddflow.Input) -> float:
        return 0.95 * is_capture(input.head)  # `netflow` is surer of a capture of flow exports.

    def read(self, input: oddflow.Input, request: oddflow.Request) -> Iterator[oddflow.Records]:
        from oddflow_plugins.sources.pcap.packets import Dissector

        capture, dissector = Capture(input.name), Dissector(self.open_tunnels)
        with input.open() as stream:
            read = stream.read1 if input.live else stream.read
            while block := read(_BLOCK_BYTES):
                for data, index in capture.feed(block):
                    frame, skipped = dissector.records(data, index)
                    for reason, packets in skipped.items():
                        self.count(reason, packets)
                    if frame.height and frame.height == dissector.packets:
                        self._point_out_exports(frame, input.name)
                    if dissector.in_tunnels > dissector.packets / 2:
                        self.notice(
                            f"{input.name}: most of its packets are a tunnel's, and are counted for its two "
                            "ends. To count the packets inside, add --set source.open_tunnels=true."
                        )
                    if frame.height:
                        yield oddflow.Records(frame, "packet")

        if capture.ends_early():
            self.count("truncated_captures")
            self.notice(f"{input.name}: it is cut short. The packets before the cut were read.")
        if dissector.unknown_links:
            links = ", ".join(map(str, sorted(dissector.unknown_links)))
            problem = f"{input.name}: packets of link type {links} cannot be read"
            if not dissector.packets:
                raise oddflow.InputError(f"{problem}. Capture on an Ethernet interface, or on `any`.")
            self.notice(f"{problem}, and were skipped.")
        if dissector.untimed:
            self.notice(f"{input.name}: packets with no time, or an impossible one, were skipped.")

    def _point_out_exports(self, first: pl.DataFrame, name: str) -> None:
        exports = first["dst_port"].is_in(_EXPORT_PORTS) & (first["protocol"] == _UDP)
        if exports.sum() > first.height / 4:
            self.notice(
                f"{name}: many of its packets go to a flow collector's port. To count the flows in them, and "
                "not the packets themselves, add --set source.use=netflow."
            )
