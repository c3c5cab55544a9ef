"""An event in words, with its subjects and with filters that select its traffic."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from oddflow_plugins.detectors.hosts import series as s
from oddflow_plugins.detectors.hosts.addresses import prefix_of, text_of
from oddflow_plugins.detectors.hosts.evidence import Evidence, Sample

_MEASURES = ("flows", "packets", "bytes", "sources")
_PER = ("/s", " a minute", " in 10 minutes")
_PROTOCOLS = {1: "ICMP", 6: "TCP", 17: "UDP", 47: "GRE", 50: "ESP", 58: "ICMP"}
FLAGS = {
    s.SYN_FLAG | s.ACK_FLAG: "SYN-ACK",
    s.ACK_FLAG: "ACK",
    s.RST_FLAG: "RST",
    s.RST_FLAG | s.ACK_FLAG: "RST",
}


class Traffic(NamedTuple):
    """What is known of an event's traffic. An address may be a prefix."""

    src: str | None = None
    dst: str | None = None
    protocol: int | None = None
    src_port: int | None = None
    dst_port: int | None = None
    syn: bool = False
    fragment: bool = False

    def filters(self) -> dict[str, str]:
        """For tcpdump and for nfdump. They hold only numbers and addresses that were parsed."""
        six = ":" in (self.src or self.dst or "")
        ends = [
            f"{side} {'net' if '/' in end else 'host'} {end}"
            for side, end in (("src", self.src), ("dst", self.dst))
            if end
        ]
        ports = [
            f"{side} port {port}" for side, port in (("src", self.src_port), ("dst", self.dst_port)) if port
        ]
        tcpdump, nfdump = [*ends], [*ends]
        if self.fragment:
            tcpdump.append("ip6[6] == 44" if six else "ip[6:2] & 0x3fff != 0")
            ports = []
        elif self.protocol is not None:
            tcpdump.append(f"{'ip6' if six else 'ip'} proto {self.protocol}")
        if self.protocol is not None:
            nfdump.append(f"proto {self.protocol}")
        tcpdump, nfdump = tcpdump + ports, nfdump + ports
        if self.syn:  # tcpdump's tcp[] does not reach into IPv6.
            tcpdump.append(f"{'ip6[53]' if six else 'tcp[13]'} & 0x12 == 2")
            nfdump.append("flags S and not flags A")
        return {"tcpdump": " and ".join(tcpdump), "nfdump": " and ".join(nfdump)}


class Wording(NamedTuple):
    kind: str
    summary: str
    subjects: list[Any]
    traffic: Traffic
    vector: str | None = None


def subject(field: str, value: object, role: str) -> Any:
    return {"field": field, "value": str(value), "role": role}


def flood(evidence: Evidence, doubt: str) -> Wording:
    traffic, vector = _traffic(evidence, evidence.main("src"), evidence.victim), vector_name(evidence)
    attackers = evidence.few("src") if traffic.src is None else [traffic.src]
    sources = _listed(attackers) if attackers else _amount(evidence.distinct, "source")
    sources += " that look spoofed" * (evidence.looks_spoofed and not attackers)
    summary = (
        f"{_flood_name(vector)} on {traffic.dst}{_ports(traffic)}: {_rates(evidence)} from {sources}, "
        f"{_usually(evidence)}{doubt and f'. {doubt}'}"
    )
    return Wording("flood", summary, _subjects(traffic, ("dst", "src"), attackers), traffic, vector)


def rise(evidence: Evidence) -> Wording:
    traffic = _traffic(evidence, evidence.main("src"), evidence.victim)
    causes = _causes(evidence)
    sources = _listed(causes) if causes else _amount(evidence.distinct, "source")
    summary = (
        f"{_demand_name(evidence)} to {traffic.dst}{_ports(traffic)} rose: {_rates(evidence)} "
        f"{'mostly ' * bool(causes)}from {sources}, {_usually(evidence)}. It is demand, not an attack"
    )
    subjects = [subject("dst_ip", traffic.dst, "destination"), *map(_cause, causes)]
    return Wording("rise", summary, subjects, traffic, vector_name(evidence))


def carpet(
    sample: Sample,
    kind: str,
    vector: str | None,
    victims: Sequence[str],
    cover: str,
    filled: bool,
    rates: Sequence[float],
    doubt: str,
) -> Wording:
    """A `cover` that its victims have not `filled` is only their `range`, which nobody should block."""
    traffic, prefixes = _traffic(sample, sample.main("src"), cover), sum("/" in name for name in victims)
    counted = (len(victims) - prefixes, "host", "hosts"), (prefixes, "prefix", "prefixes")
    whom = " and ".join(f"{count:,} {words[count > 1]}" for count, *words in counted if count)
    whom = cover if list(victims) == [cover] else f"{whom} in {cover}"
    amounts = " and ".join(
        _rate(measure, rates[measure], 0) for measure in (s.BYTES, s.PACKETS) if rates[measure]
    )
    if kind == "rise":
        causes, role = _causes(sample), "destination"
        origin = f", mostly from {_listed(causes)}" if causes else ""
        summary = f"{_demand_name(sample)} to {whom}{_ports(traffic)} rose: {amounts} in all{origin}"
        summary, others = f"{summary}. It is demand, not an attack", [*map(_cause, causes)]
    else:
        attackers, role = sample.few("src"), "victim"
        origin = f", from {_listed(attackers)}" if attackers else ""
        summary = f"{_flood_name(vector)} on {whom}{_ports(traffic)}: {amounts} in all{origin}"
        summary, others = summary + (doubt and f". {doubt}"), _subjects(traffic, ("src",), attackers)
    largest = [subject("dst_ip", name, role) for name in victims[:5] if name != cover]
    subjects = [subject("dst_ip", cover, role if filled else "range"), *largest, *others]
    return Wording(kind, summary, subjects, traffic, vector)


def calls(evidence: Evidence) -> Wording:
    if evidence.distinct > max(evidence.count(s.FLOWS) / 4, 20):
        return sweep(evidence)
    traffic = Traffic(evidence.host, evidence.main("dst"))
    summary = (
        f"Flood from {traffic.src} to {traffic.dst or _amount(evidence.distinct, 'address', 'addresses')}: "
        f"{_rates(evidence)}, {_usually(evidence)}"
    )
    return Wording("flood", summary, _subjects(traffic, ("dst", "src")), traffic)


def scan(evidence: Evidence) -> Wording:
    traffic = Traffic(evidence.host, text_of(evidence.records["dst"][-1]), evidence.main("protocol"))
    ports = _amount(evidence.distinct, "port")
    summary = f"Port scan of {traffic.dst} by {traffic.src}: {ports}{_within(evidence)}"
    return Wording("scan", summary, _subjects(traffic, ("src", "dst")), traffic)


def sweep(evidence: Evidence) -> Wording:
    whole = evidence.distinct < 300 or ":" in evidence.host
    prefixes = {prefix_of(address) for address in evidence.records["dst"]}
    traffic = _traffic(evidence, evidence.host, prefixes.pop() if len(prefixes) == 1 and whole else None)
    traffic = traffic._replace(src_port=None)
    how = f"{_PROTOCOLS[traffic.protocol]} sweep" if traffic.protocol in _PROTOCOLS else "Sweep"
    summary = (
        f"{how}{f' of {traffic.dst}' if traffic.dst else ''}{_ports(traffic)} by {traffic.src}: "
        f"{_amount(evidence.distinct, 'address', 'addresses')}{_within(evidence)}"
    )
    # The sample may have missed other prefixes, so the filters leave the destination open.
    return Wording("sweep", summary, _subjects(traffic, ("src", "dst")), traffic._replace(dst=None))


def guessing(evidence: Evidence) -> Wording:
    last = evidence.records[-1]
    traffic = Traffic(evidence.host, text_of(last["dst"]), 6, None, int(last["dst_port"]))
    summary = (
        f"{s.LOGINS[int(last['dst_port'])]} password guessing on {traffic.dst}{_ports(traffic)} "
        f"by {traffic.src}: {_amount(evidence.count(s.FLOWS), 'connection')}{_within(evidence)}"
    )
    return Wording("guessing", summary, _subjects(traffic, ("src", "dst")), traffic)


def limit(evidence: Evidence, host: str, outgoing: bool, allowed: float) -> Wording:
    """`allowed` is for each second."""
    other = evidence.main("dst" if outgoing else "src")
    traffic = _traffic(evidence, *((host, other) if outgoing else (other, host)))
    protocol = f" of {_PROTOCOLS[traffic.protocol]}" if traffic.protocol in _PROTOCOLS else ""
    ends = other or _amount(evidence.distinct, "destination" if outgoing else "source")
    summary = (
        f"{host} is over its limit of {_rate(evidence.measure, allowed, 0)}: it "
        f"{'sends' if outgoing else 'receives'} {_rate(evidence.measure, evidence.rate(evidence.measure), 0)}"
        f"{protocol} {'to' if outgoing else 'from'} {ends}{_ports(traffic._replace(src_port=None))}"
    )
    return Wording(
        "limit", summary, _subjects(traffic, ("src", "dst") if outgoing else ("dst", "src")), traffic
    )


def silence(what: str, names: Sequence[str], span: int, usual: float) -> str:
    lasted = (
        _amount(span // s.MINUTE, "minute") if span >= 2 * s.MINUTE else _amount(span // s.SECOND, "second")
    )
    listed = _listed(names)
    return (
        f"{what}{'s' * (len(names) > 1)} {listed} {'have' if len(names) > 1 else 'has'} been silent for "
        f"{lasted}, usually {_amount(usual, 'record')} a minute"
    )


def _traffic(evidence: Sample, src: str | None, dst: str | None) -> Traffic:
    protocol = evidence.main("protocol")
    fragment = bool(evidence.main("fragment"))
    ports = [
        evidence.main(side) or None if protocol in (6, 17) and not fragment else None
        for side in ("src_port", "dst_port")
    ]
    flags = evidence.main("flags") or 0
    syn = protocol == 6 and flags & (s.SYN_FLAG | s.ACK_FLAG) == s.SYN_FLAG
    return Traffic(src, dst, protocol, ports[0], ports[1], syn, fragment)


def vector_name(evidence: Evidence) -> str | None:
    if evidence.vector == s.REFLECTION:
        return f"{s.AMPLIFIERS.get(evidence.main('src_port'), 'UDP')} reflection"
    if evidence.vector == s.FRAGMENT:
        return "Fragment"
    if evidence.vector in (s.SYN, s.TCP):
        if evidence.opens_connections and evidence.main("flags") not in FLAGS and not evidence.packets:
            return "TCP connection"
        return FLAGS.get(evidence.main("flags"), "SYN" if evidence.vector == s.SYN else "TCP")
    return _PROTOCOLS.get(evidence.main("protocol"))


def _flood_name(vector: str | None) -> str:
    return "Flood" if vector is None else vector if "reflection" in vector else f"{vector} flood"


def _demand_name(sample: Sample) -> str:
    return f"{_PROTOCOLS.get(sample.main('protocol'), 'The')} traffic"


def _causes(sample: Sample) -> list[str]:
    """The narrowest of a few addresses, a prefix and an AS that sends most of it."""
    if hosts := sample.few("src"):
        return hosts
    (prefix, prefix_share), (number, share) = (sample.ranked(name)[0] for name in ("src_prefix", "src_as"))
    if prefix_share > 1 / 2 and any(prefix):
        return [prefix_of(prefix)]
    return [f"AS{number}"] if share > 1 / 2 and number else []


def _cause(name: str) -> Any:
    return (
        subject("src_as", name[2:], "source") if name.startswith("AS") else subject("src_ip", name, "source")
    )


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")


def _subjects(traffic: Traffic, order: Sequence[str], attackers: Sequence[str] = ()) -> list[dict[str, str]]:
    roles = {"src": "attacker", "dst": "victim"}
    hosts = [subject(f"{side}_ip", end, roles[side]) for side in order if (end := getattr(traffic, side))]
    hosts += [subject("src_ip", name, "attacker") for name in attackers if name != traffic.src]
    ports = {"dst_port": "service", "src_port": "vector"}
    return hosts + [
        subject(name, port, role) for name, role in ports.items() if (port := getattr(traffic, name))
    ]


def _ports(traffic: Traffic) -> str:
    to = f" port {traffic.dst_port}" if traffic.dst_port else ""
    return to + (f" from port {traffic.src_port}" if traffic.src_port else "")


def _rates(evidence: Evidence) -> str:
    if evidence.rate(s.PACKETS) >= 100 and evidence.count(s.BYTES):
        return " and ".join(_rate(measure, evidence.rate(measure), 0) for measure in (s.BYTES, s.PACKETS))
    measure = s.PACKETS if evidence.packets or evidence.measure == s.PACKETS else s.FLOWS
    return _rate(measure, evidence.count(measure), evidence.window)


def _usually(evidence: Evidence) -> str:
    if evidence.age < s.LEARNING[evidence.window]:
        return "with no past to compare yet"
    # A large event is told in bits and packets, so its past is too.
    large = evidence.rate(s.PACKETS) >= 100 and evidence.count(s.BYTES) and evidence.age >= s.LEARNING[1]
    window, measure = (
        (1, s.PACKETS if evidence.packet_bytes < s.SMALL_BYTES else s.BYTES)
        if large
        else (evidence.window, evidence.measure)
    )
    peak, before = (
        evidence.usual(window, measure),
        "until it began to grow" if evidence.is_unsettled else "usually",
    )
    if peak < 0.5:
        return f"{before} none"
    most = _amount(peak, "source") if measure == s.DISTINCT else _rate(measure, peak, window)
    return f"{before} at most {most}"


def _within(evidence: Evidence) -> str:
    return " in a minute" if evidence.window == 1 else _PER[2]


def _rate(measure: int, count: float, window: int) -> str:
    if measure != s.BYTES:
        return _amount(count, _MEASURES[measure][:-1]) + _PER[window]
    bits = 8 * count * s.SECOND / s.WINDOWS[window]
    power = min((len(str(int(bits))) - 1) // 3, 4)
    return f"{float(f'{bits / 1000**power:.3g}'):g} {('', 'k', 'M', 'G', 'T')[power]}b/s"


def _amount(count: float, singular: str, several: str = "") -> str:
    """To three figures, as the larger counts are estimates."""
    rounded = round(float(f"{count:.3g}"))
    return f"{rounded:,} {singular if rounded == 1 else several or singular + 's'}"
