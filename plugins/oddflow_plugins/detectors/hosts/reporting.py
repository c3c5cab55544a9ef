"""Findings: an event's words, with its severity, figures and evidence."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import numpy as np

import oddflow
from oddflow_plugins.detectors.hosts import series as s
from oddflow_plugins.detectors.hosts import wording
from oddflow_plugins.detectors.hosts.addresses import text_of
from oddflow_plugins.detectors.hosts.carpets import Carpet
from oddflow_plugins.detectors.hosts.evidence import Evidence, Sample, latest_records
from oddflow_plugins.detectors.hosts.judging import Verdict, doubt
from oddflow_plugins.detectors.hosts.settings import Settings
from oddflow_plugins.detectors.hosts.table import Table

_WORDINGS = {
    s.SCAN: wording.scan,
    s.SWEEP: wording.sweep,
    s.INNER_SWEEP: wording.sweep,
    s.GUESSING: wording.guessing,
    s.CALLS: wording.calls,
}
_MOST_VICTIMS = 16
_LIMIT_QUIET = timedelta(minutes=3)
"""Exporters report a lasting flow only once a minute."""


def of_series(
    evidence: Evidence, verdict: Verdict, settings: Settings, record: int, now: int
) -> oddflow.Finding:
    rates = [evidence.rate(measure) for measure in (s.FLOWS, s.PACKETS, s.BYTES)]
    severity: Any = "info" if verdict is Verdict.NOISE else "warning"
    why, quiet = "", settings.quiet
    if evidence.kind >= s.LIMIT:
        limit, severity, quiet = settings.limits[evidence.kind - s.LIMIT], "critical", _LIMIT_QUIET
        host = str(limit.network) if limit.pooled else evidence.host
        words = wording.limit(evidence, host, limit.outgoing, limit.rates[evidence.measure])
    elif evidence.kind >= s.SCAN:
        words = _WORDINGS[evidence.kind](evidence)
    else:
        why = "" if verdict is Verdict.DEMAND else doubt(evidence)
        words = wording.rise(evidence) if verdict is Verdict.DEMAND else wording.flood(evidence, why)
        severity = _severity(words.kind, not why, evidence.kind >= s.PREFIX, rates, settings)
    details = _figures(rates, words)
    if words.kind in ("flood", "limit"):
        outgoing = (
            settings.limits[evidence.kind - s.LIMIT].outgoing
            if words.kind == "limit"
            else evidence.is_outgoing
        )
        details |= _for_mitigation(evidence, [words.traffic.dst] if words.traffic.dst else [])
        details |= {
            "spoofed": evidence.looks_spoofed and not outgoing,
            "certain": words.kind == "limit"
            or (not why and evidence.kind < s.SCAN and evidence.vector != s.UNKNOWN),
            "outgoing": outgoing,
        }
    end = min(int(evidence.records["start"][-1]), evidence.clock + s.MINUTE)
    return oddflow.Finding(
        record,
        words.subjects,
        words.summary,
        words.kind,
        score=evidence.present_score,
        severity=severity,
        start=np.datetime64(min(evidence.onset, end), "us"),
        end=np.datetime64(max(end, now), "us"),
        quiet=quiet,
        contributors=[_contributor(evidence, words.subjects[0]["value"])],
        details=details,
        family=s.VECTORS[evidence.vector] if evidence.kind < s.SCAN else "",
        sample=functools.partial(evidence.frame, rates[s.PACKETS]),
    )


def of_carpet(carpet: Carpet, table: Table, settings: Settings, record: int) -> oddflow.Finding | None:
    """None if its records have left the ring of evidence."""
    victims = carpet.ranked()
    keys = np.array([victim.key for victim in victims.values()], np.uint64)
    if not len(records := latest_records(table, np.isin(table.evidence_keys, keys))):
        return None
    sample, like = Sample(records, table), carpet.likeness
    start = min(victim.onset for victim in victims.values())
    end = max(victim.seen for victim in victims.values())
    seconds = np.clip((end - start) / s.SECOND, 1, 60)
    rates = (np.sum([victim.counts for victim in victims.values()], axis=0) / seconds).tolist()
    cover, filled = carpet.cover()
    label = carpet.labels[0] if len(carpet.labels) == 1 else s.VECTORS[like.vector]
    words = wording.carpet(sample, like.kind, label or None, list(victims), cover, filled, rates, like.doubt)
    details = _figures(rates, words)
    if like.kind == "flood":
        details |= _for_mitigation(sample, list(victims))
        details |= {"spoofed": carpet.spoofed, "certain": like.certain, "outgoing": like.outgoing}
    measure = _telling_measure(sample)
    usual = sum(victim.usual[measure] for victim in victims.values())
    return oddflow.Finding(
        record,
        words.subjects,
        words.summary,
        like.kind,
        score=sum(victim.score for victim in victims.values()),
        severity=_severity(like.kind, like.certain, True, rates, settings),
        start=np.datetime64(start, "us"),
        end=np.datetime64(end, "us"),
        quiet=settings.quiet,
        contributors=[_rate_of(cover, measure, rates[measure], usual)],
        details=details,
        family=s.VECTORS[like.vector],
        sample=functools.partial(sample.frame, rates[s.PACKETS]),
    )


def _severity(kind: str, certain: bool, spread: bool, rates: Sequence[float], settings: Settings) -> Any:
    """Size makes only a certain flood critical. Demand pages only if a whole prefix has that much."""
    large = rates[s.PACKETS] >= settings.critical_packets or 8 * rates[s.BYTES] >= settings.critical_bits
    if kind == "rise":
        return "warning" if large and spread else "info"
    return "critical" if large and certain else "warning"


def _figures(rates: Sequence[float], words: wording.Wording) -> dict[str, Any]:
    return {
        "bits_per_second": round(8 * rates[s.BYTES]),
        "packets_per_second": round(rates[s.PACKETS], 2),
        "flows_per_second": round(rates[s.FLOWS], 2),
        **words.traffic.filters(),
        **({"vector": words.vector} if words.vector else {}),
    }


def _for_mitigation(sample: Sample, victims: list[str]) -> dict[str, Any]:
    """What the narrowest filter takes. A part of `match` is given only if it holds for nearly all."""
    protocols, fragment = sample.few("protocol"), sample.few("fragment") == [True]
    protocol = protocols[0] if len(protocols) == 1 else None
    has_ports = protocol in (6, 17) and not fragment
    smallest, largest = np.percentile(sample.sizes, (2, 98))
    match = {
        "protocol": protocol,
        **{f"{name}s": sorted(sample.few(name)) if has_ports else [] for name in ("src_port", "dst_port")},
        "tcp_flags": _tcp_flags(sample) if protocol == 6 else None,
        "fragment": fragment,
        "packet_bytes": [int(smallest), int(np.ceil(largest))] if 0 < largest <= 1.5 * smallest else None,
    }
    # A host that takes much of its prefix's flood can be acted on alone.
    heavy = [
        text_of(host) for host, share in sample.ranked("dst") if share > 1 / 5 and len(sample.records) >= 32
    ]
    victims = [*dict.fromkeys(heavy + victims)] if victims else []
    return {"match": match, "victims": victims[:_MOST_VICTIMS], "attackers": sample.few("src")}


def _tcp_flags(sample: Sample) -> dict[str, int] | None:
    """A flow has the flags of all its packets together, so only the simplest tell what each packet has."""
    kinds = {flags & s.ALL_FLAGS for flags in sample.few("flags")}
    if len(kinds) != 1 or not (flags := kinds.pop()):
        return None
    if flags == s.SYN_FLAG:
        return {"set": s.SYN_FLAG, "clear": s.ACK_FLAG}
    known = flags in wording.FLAGS or sample.mostly(sample.samples <= 1)
    return {"set": flags, "clear": s.ALL_FLAGS & ~flags} if known else None


def _contributor(evidence: Evidence, name: str) -> oddflow.Contributor:
    """In one unit, whichever window was raised."""
    window = evidence.window
    if evidence.kind in (s.SCAN, s.SWEEP, s.INNER_SWEEP):
        column = f"{name}/{'ports' if evidence.kind == s.SCAN else 'addresses'}"
        return oddflow.Contributor(
            column, evidence.count(s.DISTINCT), evidence.usual(window, s.DISTINCT), 1.0
        )
    if evidence.kind in (s.GUESSING, s.CALLS):
        return _rate_of(name, s.FLOWS, evidence.count(s.FLOWS, 1) / 60, evidence.usual_rate(s.FLOWS))
    measure = _telling_measure(evidence) if evidence.kind < s.SCAN else evidence.measure
    return _rate_of(name, measure, evidence.rate(measure), evidence.usual_rate(measure))


def _telling_measure(sample: Sample) -> int:
    return (
        s.FLOWS if not sample.packet_bytes else s.PACKETS if sample.packet_bytes < s.SMALL_BYTES else s.BYTES
    )


def _rate_of(name: str, measure: int, rate: float, usual: float) -> oddflow.Contributor:
    unit, factor = (("flows", 1), ("packets", 1), ("bits", 8))[measure]
    return oddflow.Contributor(f"{name}/{unit}", factor * rate, factor * usual, 1.0)
