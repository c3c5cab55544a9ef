"""What is remembered about one domain of one exporting process."""

from collections import Counter
from copy import deepcopy
from typing import NamedTuple

import attrs

from oddflow_plugins.sources.netflow.messages import IPFIX, SFLOW, V9, Message

_WRAP = 2**32
_LONGEST_GAP = 2**24
"""A longer jump in sequence numbers is a restart, not a loss."""
_RESTART_MILLISECONDS = 60_000
_FIRST_NUMBERS = 1024
_DAY_SECONDS = 86_400
_MOST_RATES = 4096
_MESSAGES_LOST_IN_A_MOVE = 4
_EGRESS = 1


class Path(NamedTuple):
    """What a flow says of where it was sampled. What it leaves out is -1."""

    sampler: int
    came: int
    left: int
    direction: int


def _ahead(number: int, other: int) -> int:
    """How far one 32-bit counter is ahead of another."""
    return (number - other + _WRAP // 2) % _WRAP - _WRAP // 2


@attrs.define(eq=False)
class Session:
    """Its fields are plain values, so that it can be saved."""

    address: str
    version: int
    domain: int
    port: int = 0
    process: int = 0
    """The port from which the process was first heard."""
    heard: float = 0.0
    """When its last message arrived or, in a file, was exported."""
    templates: dict[int, str] = attrs.Factory(dict)
    """By number. The least recently sent come first."""
    untidy: set[int] = attrs.Factory(set)
    """The templates whose sets are known to have stray bytes at the end."""
    borrows: bool = False
    """Whether the templates, the rates and the time of booting are another port's, for want of its own."""
    last_rate: float = 0.0
    """The sampling rate of its last flow; 0 if it has sent none."""
    rates: dict[str, float] = attrs.Factory(dict)
    boot: int = 0
    """When the exporter started, in milliseconds; 0 if unknown."""
    uptime: int = 0
    expected: int | None = None
    """The number of the next flow or message."""
    former: int | None = None
    """What was expected before the last message, if that jumped. It may have been a mere duplicate."""
    inclusive: int = 0
    """Above 0 if sequence numbers have been seen to count the message's own flows, against RFC 7011."""
    last_sequence: int = 0
    last_size: int = 0
    gaps: list[tuple[int, int]] = attrs.Factory(list)

    @property
    def key(self) -> tuple[str, int, int]:
        return self.address, self.version, self.domain

    def leads_to(self, message: Message, defines: bool) -> bool:
        """Whether a message from another port is this process's next. One with templates might be the first
        of another process, so it must follow exactly."""
        if self.expected is None:
            return not self.templates and 0 < _ahead(message.sequence, self.last_sequence) <= _FIRST_NUMBERS
        slack = 0 if defines else _MESSAGES_LOST_IN_A_MOVE * max(self.last_size, 1)
        return 0 <= _ahead(message.sequence, self.expected) <= slack

    def copy(self, port: int) -> "Session":
        return attrs.evolve(deepcopy(self), port=port)

    def borrow(self, other: "Session") -> None:
        self.templates, self.rates, self.borrows = dict(other.templates), dict(other.rates), True
        self.boot, self.uptime = other.boot, other.uptime

    def define(self, number: int, template: str, most: int) -> int:
        """Gives how many templates had to make room."""
        if self.borrows:
            self.templates, self.rates, self.borrows = {}, {}, False
            self.boot *= self.version != IPFIX
        if self.templates.pop(number, None) != template:
            self.untidy.discard(number)
        self.templates[number] = template
        surplus = list(self.templates)[:-most]
        for old in surplus:
            del self.templates[old]
            self.untidy.discard(old)
        return len(surplus)

    def withdraw(self, number: int) -> None:
        """The number of IPFIX's template set, or of its options template set, stands for all of that kind."""
        kind = {2: "flows", 3: "options"}.get(number)
        self.templates = {
            key: template
            for key, template in self.templates.items()
            if not (template.startswith(kind) if kind else key == number)
        }

    def has_room_for(self, scope: str) -> bool:
        return scope in self.rates or len(self.rates) < _MOST_RATES

    def rate(self, flow: Path, template: int) -> float | None:
        """The announced rate of the narrowest scope that holds the flow."""
        inward, outward = [f"interface {flow.came}"], [f"egress {flow.left}", f"interface {flow.left}"]
        interfaces = outward + inward if flow.direction == _EGRESS else inward
        wider = [f"template {template}", "domain"]
        # A flow that states no direction, and came in where nothing samples, was sampled on its way out.
        scopes = [*interfaces, *wider] if flow.direction >= 0 else [*inward, outward[0], *wider, outward[1]]
        for scope in (f"sampler {flow.sampler}", *scopes):
            if scope in self.rates:
                return self.rates[scope]
        # Many devices announce their one sampler, and never name it in a flow.
        kinds = {"sampler": flow.sampler, "interface": flow.came, "egress": flow.left}
        unnamed = tuple(kind for kind, number in kinds.items() if number < 0)
        rates = {rate for scope, rate in self.rates.items() if scope.startswith(unnamed)}
        return rates.pop() if len(rates) == 1 else None

    def sends_only_options(self) -> bool:
        return not any(template.startswith("flows") for template in self.templates.values())

    def has_samplers(self) -> bool:
        return any(scope.startswith("sampler") for scope in self.rates)

    def for_next_file(self, message: Message) -> "Session":
        """The session for a file that begins with this message. Only its times can show another device."""
        if self.version == IPFIX:
            if abs(message.exported / 1e6 - self.heard) > _DAY_SECONDS:
                self.boot, self.expected = 0, None
        elif abs(_ahead(message.exported // 1000 - message.uptime, self.boot)) > 1000 * _DAY_SECONDS:
            return Session(*self.key)
        return self

    def restarted(self, message: Message) -> bool:
        """Whether it has begun again, as against a wrap, a late datagram or a change of its clock."""
        if self.version == IPFIX:
            behind = not 0 <= _ahead(message.sequence, self.last_sequence) <= _LONGEST_GAP
            restarted = behind and message.sequence < _FIRST_NUMBERS < self.last_sequence - message.sequence
            if restarted:
                self.boot = 0
        else:
            boot = message.exported // 1000 - message.uptime
            restarted = (
                message.uptime < self.uptime - _RESTART_MILLISECONDS
                and boot > self.boot + _RESTART_MILLISECONDS
                and abs(boot - self.boot - _WRAP) > _RESTART_MILLISECONDS
                # Some devices' uptime steps back by minutes. A true boot comes after the last message.
                and (
                    boot > self.boot + self.uptime - _RESTART_MILLISECONDS
                    or message.sequence < min(self.last_sequence, _FIRST_NUMBERS)
                )
            )
            self.uptime = message.uptime
            if boot > self.boot:
                self.boot = boot
            if restarted:
                self.templates = {}
        if restarted:
            self.expected, self.former, self.gaps = None, None, []
        return restarted

    def follow(self, sequence: int, size: int | None, flows: int, counts: Counter[str]) -> None:
        """Count what is missing before a message that takes `size` numbers (None if that is unknown)."""
        step, last_size = (sequence - self.last_sequence) % _WRAP, self.last_size
        self.last_sequence, self.last_size = sequence, size or 0
        if size is None:
            self.expected = None
            return
        if self.version == IPFIX and self.expected is not None and (step == flows) != (step == last_size):
            was_inclusive = self.inclusive > 0
            self.inclusive = max(-3, min(3, self.inclusive + (1 if step == flows else -1)))
            if was_inclusive != (self.inclusive > 0):
                self.expected = None
        if self.inclusive > 0:
            sequence, size = (sequence - flows) % _WRAP, flows

        if self.expected is not None and sequence not in (self.expected, self.former):
            lost = "lost_datagrams" if self.version in (V9, SFLOW) else "lost_flows"
            gap = _ahead(sequence, self.expected)
            if 0 < gap <= _LONGEST_GAP:
                counts.update({"sequence_gaps": 1, lost: gap})
                self.gaps = [*self.gaps[-7:], (self.expected, gap)]
            elif any(0 <= _ahead(sequence, start) < length for start, length in self.gaps):
                counts["reordered_datagrams"] += 1
                counts[lost] -= min(size, counts[lost])
                return
            else:
                counts["sequence_resets"] += 1
                self.expected, self.former, self.gaps = (sequence + size) % _WRAP, self.expected, []
                return
        self.expected, self.former = (sequence + size) % _WRAP, None
