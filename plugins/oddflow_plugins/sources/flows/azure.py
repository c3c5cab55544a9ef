"""Azure's flow logs, of network security groups and of virtual networks: tuples deep inside JSON."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

from oddflow_plugins.sources.flows.connections import Connections
from oddflow_plugins.sources.flows.pieces import Faults

_ENDS = ("src_ip", "dst_ip", "src_port", "dst_port", "protocol")
_COUNTS = ("src_packets", "src_bytes", "dst_packets", "dst_bytes")
_TIME = re.compile(r"[0-9]{1,16}")
_PROTOCOLS = {"T": "6", "U": "17"}


class AzureLog:
    """A connection is logged as it begins (B), continues (C) and ends (E), each time with new counts."""

    def __init__(self, faults: Faults, connections: Connections) -> None:
        self._faults, self._connections = faults, connections

    @staticmethod
    def holds(record: dict[str, Any]) -> bool:
        return record.get("category") in ("NetworkSecurityGroupFlowEvent", "FlowLogFlowEvent") or any(
            isinstance(part := record.get(name), dict) and "flows" in part
            for name in ("properties", "flowRecords")
        )

    def flows(self, line: int, record: dict[str, Any]) -> Iterator[dict[str, Any]]:
        reporter = str([record.get(name) for name in ("resourceId", "flowLogResourceID", "macAddress")])
        for rule, text in _tuples(record, None):
            fields = str(text).split(",")
            if len(fields) < 8 or 8 < len(fields) < 13 or not _TIME.fullmatch(fields[0]):
                self._faults.report(f"line {line}: ", f"{str(text)[:80]!r} is not a flow tuple. Correct it.")
            elif not self._connections.is_own(fields[1:6], (reporter, fields[6])):
                self._faults.tell("duplicate_records", 1, Connections.NOTICE)
            else:
                yield self._flow(fields) | {"rule": rule}

    def _flow(self, fields: list[str]) -> dict[str, Any]:
        time, connection = int(fields[0]), fields[1:6]
        # A security group's tuple has a decision (A or D) and then a state; a network's has the state alone.
        state = fields[8] if fields[7] == "A" and len(fields) > 8 else fields[7]
        since = self._connections.last_report(connection, time, goes_on=state in ("B", "C"))
        since = since if state in ("C", "E") else None
        counts = fields[9:13] or [""] * 4
        if state == "B":
            counts = [count or "0" for count in counts]
        elif state == "D" and not any(count.strip("0") for count in counts):
            counts = [""] * 4
        return {
            "start": since or time,
            "end": time,
            **dict(zip(_ENDS, (*connection[:4], _PROTOCOLS.get(fields[5], fields[5])), strict=True)),
            **dict(zip(_COUNTS, counts, strict=True)),
            "flows": int(since is None),
            "direction": fields[6],
            "decision": "D" if state == "D" else "A",
        }


def _tuples(part: Any, rule: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(part, list):
        for member in part:
            yield from _tuples(member, rule)
    elif isinstance(part, dict):
        rule = part.get("rule", rule)
        if isinstance(tuples := part.get("flowTuples"), list):
            yield from ((rule, text) for text in tuples)
        for name in ("properties", "flowRecords", "flows", "flowGroups"):
            yield from _tuples(part.get(name), rule)
