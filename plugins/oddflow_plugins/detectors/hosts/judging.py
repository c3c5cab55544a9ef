"""What a raised series means. Each kind has a list of tests, and the first that holds gives the verdict."""

import enum
from collections.abc import Callable
from typing import Any

import numpy as np

from oddflow_plugins.detectors.hosts import series as s
from oddflow_plugins.detectors.hosts.evidence import Evidence
from oddflow_plugins.detectors.hosts.table import mixed

_FASTEST_GUESSING = 200
"""Connections a second. More are a flood."""
_FASTEST_SCAN = 10_000
"""Packets a second."""
_FASTEST_RETRIES = 10
"""SYNs a second from one client."""
_LONGEST_GUESS = 20_000
"""Bytes of a connection."""
_MOST_USUAL_PORTS = 80
_MOST_USUAL_CONNECTIONS = 60
"""In a minute from one client, which no browser keeps up."""
_REMOTE_LOGINS = (21, 22, 23, 2222, 3389, 5900)


class Verdict(enum.Enum):
    NORMAL = enum.auto()
    """It is learned."""
    NOISE = enum.auto()
    """It is learned, and recorded as `info`."""
    DEMAND = enum.auto()
    """It is learned, and reported as a `rise`."""
    PENDING = enum.auto()
    """It is judged again shortly."""
    EXPLAINED = enum.auto()
    """Another series reports the event. It is not learned."""
    EARLY = enum.auto()
    """It is too small to report unless it lasts. It is not learned."""
    EVENT = enum.auto()


def judge(evidence: Evidence) -> Verdict:
    tests = () if evidence.kind >= s.LIMIT else _TESTS.get(evidence.kind, _FLOOD)
    return next((verdict for test, verdict in tests if test(evidence)), Verdict.EVENT)


def doubt(evidence: Evidence) -> str:
    """Why a flood may be demand after all, in words for its summary. Empty if it cannot be."""
    if evidence.vector not in s.ORDINARY:
        return ""
    if evidence.is_answered or evidence.is_established:
        return "It is answered, so cannot tell it from demand"
    if evidence.looks_like_a_session and not evidence.is_two_way:
        return "Only one direction is exported, so cannot tell it from demand"
    return ""


# Tests for any kind


def has_a_new_exporter(evidence: Evidence) -> bool:
    """It shows traffic that may always have been there."""
    plain = evidence.count(evidence.measure) > s.PLAIN[evidence.kind, evidence.window, evidence.measure]
    return bool(evidence.joined > s.LEARNING[0] and evidence.age < s.LEARNING[2] and not plain)


def is_a_daily_job(evidence: Evidence) -> bool:
    """Traffic that a program may well make has come again at the time of day of its last event."""
    if evidence.kind < s.SCAN and evidence.vector not in (s.UDP, s.TCP, s.UNKNOWN):
        return False
    if evidence.series["held_until"] or not evidence.series["held_since"]:
        return False
    since = evidence.clock - int(evidence.series["held_since"])
    off = abs((since + s.DAY // 2) % s.DAY - s.DAY // 2)
    return s.DAY // 2 < since < 8 * s.DAY and off < 20 * s.MINUTE


# Tests for floods


def is_clients_connecting(evidence: Evidence) -> bool:
    """SYNs of clients that go on to send data."""
    if evidence.vector != s.SYN:
        return False
    carrying = evidence.kind - s.SYN + s.TCP
    return (
        evidence.beside(carrying, s.PACKETS) > 2 * evidence.total(s.PACKETS)
        and evidence.beside(carrying, s.DISTINCT) > evidence.distinct / 2
    )


def is_clients_retrying(evidence: Evidence) -> bool:
    """A few sources, or no more than the host usually serves, try one port again and again, and slowly."""
    if evidence.vector != s.SYN or evidence.kind >= s.PREFIX or evidence.main("dst_port") is None:
        return False
    served = evidence.sibling(s.TCP, recent=False)
    usual = max(s.FLOORS[s.SYN, 1, s.DISTINCT], 0 if served is None else 1.5 * served["peak"][2, s.DISTINCT])
    sources, rate = max(evidence.distinct, 1), evidence.rate(s.PACKETS)
    repeats = evidence.total(s.FLOWS) > 1.5 * sources
    slow = rate <= min(_FASTEST_RETRIES * sources, s.PLAIN[s.SYN, 0, s.PACKETS])
    return bool(sources <= usual and repeats and slow)


def is_what_it_asked(evidence: Evidence) -> bool:
    """Answers from an amplifier's port to a host that has asked as much there, as a resolver has."""
    if evidence.vector != s.REFLECTION:
        return False
    asked = evidence.beside(s.ASKED, s.PACKETS, evidence.ranked("src_port")[0][0])
    if evidence.kind < s.PREFIX:
        asked = min(asked, evidence.beside(s.SENT_UDP, s.PACKETS))
    # An export may show only the answers. Until the past is known, small ones are taken for a resolver's.
    resolver = (
        evidence.packet_bytes < 400 and evidence.main("src_port") == 53 and evidence.age < s.LEARNING[2]
    )
    return resolver or asked > evidence.total(s.PACKETS) / 2


def is_a_tunnel(evidence: Evidence) -> bool:
    """GRE, ESP or the like from one peer, or fragments from one that is answered."""
    if evidence.vector not in (s.OTHER, s.FRAGMENT) or evidence.measure not in (s.PACKETS, s.BYTES):
        return False
    return evidence.main("src") is not None and (evidence.vector == s.OTHER or evidence.is_answered)


def is_another_hosts(evidence: Evidence) -> bool:
    """A prefix may be raised by one or two of its hosts, and a host by its share of its prefix's flood."""
    if evidence.kind >= s.PREFIX:
        return evidence.ranked("dst")[0][1] > 1 / 3 and not evidence.series["reported"]
    whole = s.PREFIX + evidence.vector
    return _is_reported(evidence, whole) and evidence.total(s.PACKETS) < evidence.beside(whole, s.PACKETS) / 3


def is_probing(evidence: Evidence) -> bool:
    """A sweep, the answers to one, a port scan or guessing, which have series of their own."""
    if evidence.kind < s.PREFIX and _is_sweeping(evidence):
        return True
    if evidence.main("src") is None or evidence.rate(s.PACKETS) > _FASTEST_SCAN:
        return False
    if evidence.kind >= s.PREFIX:
        source = np.array(evidence.ranked("src")[0][0], np.uint64)
        return evidence.has_many("dst") or evidence.rate(s.PACKETS) < 30 or _is_sweeping(evidence, source)
    if evidence.vector in (s.SYN, s.UDP, s.TCP) and evidence.has_many("dst_port"):
        return evidence.vector == s.SYN or evidence.measure == s.FLOWS
    guesses = evidence.vector == (s.SYN if evidence.packets else s.TCP) and evidence.measure == s.FLOWS
    return guesses and evidence.main("dst_port") in s.LOGINS and evidence.rate(s.FLOWS) <= _FASTEST_GUESSING


def is_demand(evidence: Evidence) -> bool:
    """The host takes part, and data moves, or a peer or two talk. Nobody hammers it with connections."""
    if evidence.vector not in (s.TCP, s.UDP) or not (evidence.is_answered or evidence.is_established):
        return False
    if evidence.opens_connections and evidence.main("dst_port") and evidence.measure == s.FLOWS:
        each = evidence.rate(s.FLOWS) * 60 / max(evidence.distinct, 1)
        if each > _MOST_USUAL_CONNECTIONS:
            return False
    bulk = max(evidence.packet_bytes, evidence.answer_bytes) >= s.FULL_BYTES
    return bulk or evidence.is_from_servers or (evidence.vector == s.UDP and bool(evidence.few("src")))


def is_minor_demand(evidence: Evidence) -> bool:
    """Demand that is not worth a word.

    It is small, only acknowledges other traffic, has no past to rise from, leaves the user's networks, or is
    one host's part of a prefix.
    """
    crowd = evidence.opens_connections and evidence.measure in (s.FLOWS, s.DISTINCT)
    acknowledgements = evidence.packet_bytes < s.SMALL_BYTES and not crowd
    elsewhere = evidence.is_outgoing or (evidence.kind >= s.PREFIX and is_another_hosts(evidence))
    no_past = evidence.age < s.LEARNING[1]
    return (acknowledgements or _is_small(evidence) or no_past or elsewhere) and is_demand(evidence)


def is_doubtful_and_not_sudden(evidence: Evidence) -> bool:
    """What may be demand is reported only for a leap from a known past, as mornings are slow rises too."""
    if not doubt(evidence):
        return False
    usual_sort = evidence.vector == s.TCP or evidence.is_quic or evidence.is_answered
    no_past = usual_sort and evidence.age < s.LEARNING[evidence.window]
    return no_past or evidence.has_crept


def may_yet_be_answered(evidence: Evidence) -> bool:
    """A download or a long flow, whose other direction may be exported a little later, or not sampled yet."""
    if evidence.vector not in (s.TCP, s.UDP) or evidence.series["reported"] or evidence.is_answered:
        return False
    if not evidence.looks_like_a_session or evidence.is_established:
        return False
    if evidence.is_two_way and evidence.total(s.SAMPLES) * evidence.least_answers < 3:
        return True
    lasting = np.max(evidence.records["end"] - evidence.records["start"]) > 5 * s.SECOND
    return bool(not evidence.has_waited and (lasting or evidence.is_from_servers))


def may_be_a_burst(evidence: Evidence) -> bool:
    """Any public server gets a few hundred crawlers or scanners within a minute now and then."""
    series = evidence.series
    if not _is_small(evidence) or evidence.vector == s.UNKNOWN or series["reported"]:
        return False
    aimed = evidence.main("dst_port") or evidence.main("src_port")
    if evidence.vector == s.SYN and evidence.ratio < 2 and not aimed:
        return True  # Scanners that share out the ports.
    lasted = evidence.clock - int(series["held_since"]) if series["held_until"] else 0
    return evidence.window > 0 and lasted < (4 if evidence.vector == s.TCP else 2) * s.MINUTE


# Tests for what a source does


def is_a_victim_answering(evidence: Evidence) -> bool:
    """A flood's victim answers all who seem to have sent it."""
    return any(_is_reported(evidence, vector) for vector in range(s.PREFIX))


def is_replies_to_a_client(evidence: Evidence) -> bool:
    """A UDP server's replies to the many high ports of one client."""
    return bool(evidence.main("protocol") == 17 and np.mean(evidence.records["dst_port"] < 10_000) < 0.05)


def is_fetching_data(evidence: Evidence) -> bool:
    """Connections to high ports that bring data back, as those of passive FTP do."""
    return bool(evidence.records["dst_port"].min() >= 1024 and evidence.answer_bytes >= s.SMALL_BYTES)


def is_the_internets_scanning(evidence: Evidence) -> bool:
    """Its scanners try a few dozen ports, or come back again and again."""
    peers = evidence.table.peers[s.SCAN, 2, s.DISTINCT]
    own = peers[peers["host"] == np.uint64(mixed(*evidence.series["address"]))]
    known = (own["time"] < evidence.clock - 15 * s.MINUTE) & (own["count"] > evidence.distinct / 2)
    return bool((known.any() or evidence.distinct < _MOST_USUAL_PORTS) and _may_be_noise(evidence))


def is_replies_to_clients(evidence: Evidence) -> bool:
    return bool(evidence.main("src_port") and evidence.has_many("dst_port"))


def talks_with_those_it_calls(evidence: Evidence) -> bool:
    """It sends data to most of them, or they are scattered and it hears from about as many."""
    half = evidence.distinct / 2
    if evidence.main("protocol") == 6 and evidence.beside(s.SENT_TCP, s.DISTINCT) > half:
        return True
    prefixes = {(high, low >> 8 if not high else 0) for high, low in evidence.records["dst"].tolist()}
    scattered = len(prefixes) > len(evidence.ranked("dst")) / 2
    return scattered and sum(evidence.beside(vector, s.DISTINCT) for vector in range(s.UNKNOWN)) > half


def is_the_internets_sweeping(evidence: Evidence) -> bool:
    """Every public network is swept port by port. It takes a while to learn how much."""
    return bool(len(evidence.rules.networks) or (evidence.age < 2 * s.HOUR and evidence.main("dst_port")))


def is_too_fast_for_guessing(evidence: Evidence) -> bool:
    return evidence.rate(s.FLOWS) > _FASTEST_GUESSING


def is_a_program_at_work(evidence: Evidence) -> bool:
    """Its connections are long, or it has called a database or a file server since the stream began."""
    always = evidence.age < s.LEARNING[1] and evidence.main("dst_port") not in _REMOTE_LOGINS
    return always or evidence.count(s.BYTES) > _LONGEST_GUESS * evidence.count(s.FLOWS)


def is_refused(evidence: Evidence) -> bool:
    """Among packets a login is known by its SYN. One that gets no data back has tried no password."""
    return evidence.packets and evidence.is_refused


def is_the_internets_guessing(evidence: Evidence) -> bool:
    slow = evidence.count(s.FLOWS) < 2 * s.FLOORS[s.GUESSING, evidence.window, s.FLOWS]
    return bool(slow and _may_be_noise(evidence))


def _is_small(evidence: Evidence) -> bool:
    large = evidence.count(s.FLOWS, 1) >= 3000 or evidence.distinct >= 1000 or evidence.rate(s.PACKETS) >= 1e4
    return not large and evidence.measure in (s.FLOWS, s.DISTINCT)


def _may_be_noise(evidence: Evidence) -> bool:
    return not (evidence.series["reported"] or evidence.is_inside)


def _is_reported(evidence: Evidence, kind: int, address: Any = None) -> bool:
    other = evidence.sibling(kind, address=address)
    return other is not None and bool(other["reported"])


def _is_sweeping(evidence: Evidence, address: Any = None) -> bool:
    return any(_is_reported(evidence, kind, address) for kind in (s.SWEEP, s.INNER_SWEEP))


Tests = tuple[tuple[Callable[[Evidence], bool], Verdict], ...]

_FLOOD: Tests = (
    (has_a_new_exporter, Verdict.NORMAL),
    (is_clients_connecting, Verdict.NORMAL),
    (is_clients_retrying, Verdict.NORMAL),
    (is_what_it_asked, Verdict.NORMAL),
    (is_a_tunnel, Verdict.NORMAL),
    (is_a_daily_job, Verdict.NORMAL),
    (is_minor_demand, Verdict.NORMAL),
    (is_demand, Verdict.DEMAND),
    (is_doubtful_and_not_sudden, Verdict.NORMAL),
    (may_yet_be_answered, Verdict.PENDING),
    (is_another_hosts, Verdict.EXPLAINED),
    (is_probing, Verdict.EXPLAINED),
    (may_be_a_burst, Verdict.EARLY),
)
_SOURCE: Tests = ((has_a_new_exporter, Verdict.NORMAL), (is_a_victim_answering, Verdict.EXPLAINED))
_SWEEP: Tests = (
    *_SOURCE,
    (is_replies_to_clients, Verdict.NORMAL),
    (talks_with_those_it_calls, Verdict.NORMAL),
)
_TESTS: dict[int, Tests] = {
    s.SCAN: (
        *_SOURCE,
        (is_replies_to_a_client, Verdict.NORMAL),
        (is_fetching_data, Verdict.NORMAL),
        (is_the_internets_scanning, Verdict.NOISE),
    ),
    s.SWEEP: (*_SWEEP, (is_the_internets_sweeping, Verdict.NOISE)),
    s.INNER_SWEEP: (*_SWEEP, (is_a_daily_job, Verdict.NORMAL)),
    s.GUESSING: (
        *_SOURCE,
        (is_too_fast_for_guessing, Verdict.EXPLAINED),
        (is_a_program_at_work, Verdict.NORMAL),
        (is_refused, Verdict.NORMAL),
        (is_a_daily_job, Verdict.NORMAL),
        (is_the_internets_guessing, Verdict.NOISE),
    ),
    s.CALLS: (*_SOURCE, (is_a_daily_job, Verdict.NORMAL)),
}
