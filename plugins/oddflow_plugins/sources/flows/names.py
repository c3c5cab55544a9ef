"""Which of an input's columns holds which field of a record."""

from __future__ import annotations

import functools
import re
from collections.abc import Collection, Iterable, Mapping, Sequence

Roles = dict[str, tuple[str, ...]]
"""Each field's columns. Those of an amount are added; of the others, a later one stands in for an earlier."""

AMOUNTS = ("packets", "bytes")

_UNIT_NAMES = {
    "s": "s sec secs seconds",
    "ms": "ms msec msecs millis milliseconds",
    "us": "us µs μs usec usecs micros microseconds",
    "ns": "ns nsec nsecs nanos nanoseconds",
}
DURATION_UNITS = {
    stem + name: unit
    for stem in ("duration", "flowduration", "dur")
    for unit, names in _UNIT_NAMES.items()
    for name in names.split()
} | {"eventduration": "ns"}

# In order of preference, as `plain` writes them. `a+b` is the two directions of a connection.
_ALIASES = {
    "time": "timeflowstartns timeflowstart timestampstart timestampmin firstseen datefirstseen dateflowstart "
    "starttime timestart start flowstart flowstarttime flowstartmilliseconds flowstartseconds startts tstart "
    "eventstart netflowstart stime first tfirst ts time timestamp datetime eventtime stampinserted "
    "timereceivedns timereceived received "
    "timestamparrival date",
    "end": "timeflowendns timeflowend timestampend timestampmax lastseen datelastseen dateflowend endtime "
    "timeend end flowend flowendtime flowendmilliseconds flowendseconds endts tend etime ltime "
    "eventend netflowend last tlast te",
    "duration": f"duration {' '.join(DURATION_UNITS)} dur td",
    "src_ip": "srcip sourceip srcaddr srcaddress sourceaddr sourceaddress srcipaddr srcipaddress "
    "sourceipaddress ipsrc ipv4srcaddr ipv6srcaddr sourceipv4address sourceipv6address idorigh saddr sip sa "
    "src4addr src6addr srchost src source",
    "dst_ip": "dstip destip destinationip dstaddr destaddr dstaddress destinationaddr destinationaddress "
    "dstipaddr dstipaddress destinationipaddress ipdst ipv4dstaddr ipv6dstaddr destinationipv4address "
    "destinationipv6address idresph dst4addr dst6addr daddr dip da dsthost dst dest destination",
    "src_port": "srcport sourceport portsrc l4srcport sourcetransportport sourceportnumber idorigp sport "
    "srcpt spt sp",
    "dst_port": "dstport destport destinationport portdst l4dstport destinationtransportport "
    "destinationportnumber idrespp dport dsport dstpt dpt dp",
    "protocol": "ipproto protocol proto ipprotocol protocolidentifier prot pr "
    "networkiananumber networktransport",
    "packets": "packets+outpackets pkts totpkts totalpackets packetcount numpackets npackets networkpackets "
    "flowpktstoserver+flowpktstoclient netflowpkts totfwdpkts+totbwdpkts totalfwdpacket+totalbwdpackets "
    "totalfwdpackets+totalbackwardpackets "
    "packetdeltacount origpkts+resppkts ipkt+opkt inpackets+outpackets inpkts+outpkts packetsin+packetsout "
    "srcpackets+dstpackets srcpkts+dstpkts sourcepackets+destinationpackets spkts+dpkts dpkts pkt "
    "packetssent+packetsreceived pktssent+pktsreceived sentpackets+receivedpackets sentpkt+rcvdpkt",
    "bytes": "bytes+outbytes octets totbytes totalbytes bytecount numbytes nbytes octetdeltacount doctets "
    "networkbytes flowbytestoserver+flowbytestoclient netflowbytes totlenfwdpkts+totlenbwdpkts "
    "totallengthoffwdpacket+totallengthofbwdpacket totallengthoffwdpackets+totallengthofbwdpackets "
    "origipbytes+respipbytes origbytes+respbytes ibyt+obyt inbytes+outbytes bytesin+bytesout "
    "srcbytes+dstbytes sourcebytes+destinationbytes sbytes+dbytes byt "
    "bytessent+bytesreceived sentbytes+receivedbytes sentbyte+rcvdbyte",
    "flows": "flows fl",
    "sampling_rate": "samplingrate samplerate samplinginterval",
    "exporter": "exporter exporterip exporteraddress sampleraddress peeripsrc peersrcip routerip router ra "
    "ip4router ip6router",
    "in_interface": "ininterface inif ifacein iniface inputsnmp ingressinterface input in",
    "out_interface": "outinterface outif ifaceout outiface outputsnmp egressinterface output out",
    "src_as": "srcas assrc sas srcasn sourceas sourceasn sourceasnumber bgpsourceasnumber srclocationasn",
    "dst_as": "dstas asdst das dstasn destas destinationas destinationasn destinationasnumber "
    "bgpdestinationasnumber destlocationasn",
    "label": "label",
    "tcp_flags": "tcpflags tcpcontrolbits tcptcpflags suricataevetcptcpflags netflowtcpcontrolbits flg flags "
    "history connstate flag state",
}
FIELDS = tuple(_ALIASES)
_VAGUE = {"src", "source", "dst", "dest", "destination", "sa", "da", "sip", "dip", "srchost", "dsthost"}
_PMACCT = {"ipsrc", "ipdst", "stampinserted", "timestampstart", "peeripsrc", "peersrcip"}
_ADDRESS = re.compile(r"\d{1,3}(\.\d{1,3}){3}|(?=.*::|(.*:){7})[0-9a-f:]{2,39}", re.IGNORECASE)


@functools.lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """Without case and punctuation, and without what Elasticsearch and Google Cloud wrap a record in."""
    return re.sub(r"^(_source\.|jsonpayload\.)?(connection\.)?|[\W_]+", "", name.lower())


def by_plain_name(columns: Iterable[str]) -> dict[str, str]:
    return {plain(column): column for column in reversed(list(columns))}


def is_cicflowmeter(plain_names: Collection[str]) -> bool:
    packets = ("totfwdpkts", "totalfwdpacket", "totalfwdpackets")
    return "flowduration" in plain_names and any(name in plain_names for name in packets)


def is_address(cell: object) -> bool:
    return isinstance(cell, str) and len(cell) < 60 and _ADDRESS.fullmatch(cell.strip()) is not None


def known_roles(columns: Iterable[str]) -> Roles:
    """The fields that these names tell."""
    by_plain = by_plain_name(columns)
    for amount in AMOUNTS:
        # Beside both directions, the bare name is their total and not the inward one.
        if {amount, f"in{amount}"} <= by_plain.keys():
            by_plain.pop(f"out{amount}", None)
    roles: Roles = {}
    for field, aliases in _ALIASES.items():
        found = [names for alias in aliases.split() if (names := alias.split("+"))[0] in by_plain]
        names = found[0] if found and field in AMOUNTS else [names[0] for names in found]
        if names:
            roles[field] = tuple(by_plain[name] for name in names if name in by_plain)
    if is_cicflowmeter(by_plain):
        roles["duration"] = (by_plain["flowduration"],)
    if "timeflowstartns" not in by_plain and _PMACCT & by_plain.keys():
        roles.pop("label", None)  # pmacct's label is a tag of the operator's.
    return roles


def chosen_roles(columns: Sequence[str], mapping: Mapping[str, str | tuple[str, ...]]) -> Roles:
    """The user's mapping, and for the other fields what the names of the other columns tell."""
    by_plain = {plain(column): column for column in columns} | {column: column for column in columns}
    mapped = {
        field: tuple(
            by_plain.get(name) or by_plain.get(plain(name), name)
            for name in ((names,) if isinstance(names, str) else names)
            if name
        )
        for field, names in mapping.items()
    }
    taken = {name for names in mapped.values() for name in names}
    roles = known_roles(column for column in columns if column not in taken)
    if mapped.get("duration"):
        roles.pop("end", None)
    return {field: names for field, names in (roles | mapped).items() if names}


def confidence(columns: Sequence[str], row: Collection[object]) -> float:
    """How sure it is that a table with these columns and such a row holds flow records."""
    roles = known_roles(columns)
    ends = [roles[field][0] for field in ("src_ip", "dst_ip") if field in roles]
    details = len(roles.keys() & {"src_port", "dst_port", "protocol"})
    addresses = sum(map(is_address, row))
    if len(ends) == 2 and (details or addresses or not _VAGUE & {*map(plain, ends)}):
        return 0.8
    if "time" in roles and is_cicflowmeter(by_plain_name(columns)):
        return 0.8
    if ends and details and roles.keys() & AMOUNTS:
        return 0.6
    # Even if the names are strange, the message that asks for a mapping is the one that helps.
    texts = [str(cell).lower() for cell in row] if addresses >= 2 else []
    return 0.4 if sum(map(str.isdigit, texts)) >= 4 or {"tcp", "udp"} & {*texts} else 0.0
