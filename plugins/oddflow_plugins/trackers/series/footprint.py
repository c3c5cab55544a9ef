"""The ports and devices that an incident touches, which tell a departure's cause from a coincidence."""

from __future__ import annotations

import math
from collections.abc import Iterable

import attrs

import oddflow
from oddflow_plugins.trackers.policy.ports import FAULTS, SHORT_OF_A_PAGE, Port, is_loss, port_of

_LOAD_MARGIN = 1.5
"""Other ports may gain this many times what was lost, since the load itself moves meanwhile."""
_BROAD = 8
"""With more ports than a usual LAG has, an incident is too broad to be put down to one of them."""
_MILD = 0.5, 4.0
"""Times the expected value. A forecast that has learned a loss is the further off, and too low."""
_LONGEST_AFTERMATH, _AFTERMATH_MEMORY = 288, 10_000
"""Rows. Forecasts that learned a loss are off for about as long again. A departure may stay open longer."""
_MIRROR_MARGIN = 0.15
"""The two ends of a link are polled at different moments, and differ by up to this share."""


@attrs.define
class Footprint:
    """It stays empty for series of which no port or device is known."""

    ports: set[Port] = attrs.Factory(set)
    devices: set[str] = attrs.Factory(set)
    lost: dict[Port, float] = attrs.Factory(dict)
    """The ports that are down or out, with the traffic that they carried. They are the cause."""
    groups: set[Port] = attrs.Factory(set)
    """Those of the lost ports, each with its device."""
    absent: dict[str, float] = attrs.Factory(dict)
    """The devices that have restarted or fallen silent, with the last row of that; infinity meanwhile."""
    ways: set[str] = attrs.Factory(set)

    def add(self, update: oddflow.Departure, about: oddflow.Series) -> None:
        if (port := port_of(about)) is None:
            return
        self.ports.add(port)
        self.devices.add(port[0])
        self.ways.add(_way(update, about))
        if is_of_device(update, about):
            self.absent[port[0]] = math.inf if update.state == "open" else update.last_row
        elif is_loss(update, about):
            carried = update.expected if about.measure == "traffic" else 0.0
            self.lost[port] = max(self.lost.get(port, 0.0), carried)
            self.groups |= {(port[0], about.group)} if about.group else set()

    def merge(self, other: Footprint) -> None:
        for field in attrs.fields(Footprint):
            getattr(self, field.name).update(getattr(other, field.name))

    @property
    def is_broad(self) -> bool:
        return len(self.ports) > _BROAD

    @property
    def has_cause(self) -> bool:
        """Whether its lost ports account for it."""
        return bool(self.lost) and (not self.is_broad or bool(self.groups or self.absent))

    def is_effect(self, about: oddflow.Series) -> bool:
        """Whether this series is on a port that only bears the loss of others."""
        return self.has_cause and (port := port_of(about)) is not None and port not in self.lost

    def follows_absence(self, update: oddflow.Departure, about: oddflow.Series, linger: int) -> bool:
        """Whether it comes while its device is away, or soon after."""
        if (port := port_of(about)) is None or (until := self.absent.get(port[0])) is None:
            return False
        if until == math.inf:  # The rest of the device may be working.
            return port in self.ports or is_of_device(update, about)
        return update.first_row <= until + linger + 1

    def takes_load(
        self, update: oddflow.Departure, about: oddflow.Series, is_early: bool, at_its_end: bool
    ) -> bool:
        """Whether a port of the same device may be carrying what the lost ones did, or giving it back."""
        port, lost = port_of(about), sum(self.lost.values())
        if port is None or not self.lost or is_loss(update, about) or about.measure == "errors":
            return False
        in_group = (port[0], about.group) in self.groups
        if about.measure != "traffic" or not lost:
            return in_group or port in self.ports
        fits = abs(update.observed - update.expected) <= _LOAD_MARGIN * lost or update.strength < 1
        in_time = is_early if update.observed > update.expected else at_its_end and is_mild(update, about)
        return fits and (in_group or port in self.ports or in_time)

    def is_apart(self, update: oddflow.Departure, about: oddflow.Series, several: int) -> bool:
        """Whether descriptions tell it from this incident, even if the two begin together."""
        port = port_of(about)
        if port is None or not self.ports or port in self.ports:
            return False
        way = _way(update, about)
        if port[0] not in self.devices:
            return len(self.devices) < several or way not in self.ways
        return "errors" not in self.ways if way == "errors" else self.ways == {"errors"}


class Aftermath(oddflow.Stateful):
    """Keeps what follows from a loss of ports from paging once that incident has closed."""

    def __init__(self) -> None:
        self.effects: dict[tuple[str, str], int] = {}
        """Those that were still open, by series and source, with the row by which they should end."""
        self.unsettled: dict[Port | None, int] = {}
        """For each of its ports, the row until which forecasts may be off."""

    def begin(
        self, footprint: Footprint, effects: set[tuple[str, str]], first_row: int, last_row: int, linger: int
    ) -> None:
        self.effects |= dict.fromkeys(sorted(effects), last_row + linger)
        if footprint.has_cause:
            until = last_row + min(last_row - first_row, _LONGEST_AFTERMATH)
            kept = {port: row for port, row in self.unsettled.items() if row > until - _AFTERMATH_MEMORY}
            self.unsettled = kept | dict.fromkeys(sorted(footprint.ports), until)

    def discounted(
        self, source: str, update: oddflow.Departure, about: oddflow.Series
    ) -> oddflow.Departure | None:
        """None for an effect that is dying away."""
        if (due := self.effects.get((update.column, source))) is None:
            if update.first_row <= self.unsettled.get(port_of(about), -1) and is_mild(update, about):
                return update._replace(strength=min(update.strength, SHORT_OF_A_PAGE))
            return update
        gives_back = update.observed < update.expected and not is_loss(update, about)
        goes_on = update.state == "open" and update.last_row > due and not gives_back
        if goes_on or update.state != "open":
            del self.effects[update.column, source]
        return update._replace(first_row=update.last_row) if goes_on else None  # It was no mere effect.

    def drop(self, series: set[str]) -> None:
        self.effects = {key: row for key, row in self.effects.items() if key[0] not in series}


def is_mild(update: oddflow.Departure, about: oddflow.Series) -> bool:
    """Whether it is no more than a forecast may be off by after a loss."""
    least, most = (share * update.expected for share in _MILD)
    return update.kind not in FAULTS and not is_loss(update, about) and least <= update.observed <= most


def is_of_device(update: oddflow.Departure, about: oddflow.Series) -> bool:
    """A restart, or a silence: a poller loses a device, and seldom one port."""
    return about.measure == "uptime" or update.kind == "silence"


def are_two_ends(
    update: oddflow.Departure,
    about: oddflow.Series,
    others: Iterable[tuple[oddflow.Departure, oddflow.Series]],
) -> bool:
    """Whether what one port sends has changed just as what another receives."""
    if about.measure != "traffic" or not about.direction:
        return False
    margin = _MIRROR_MARGIN * max(update.observed, update.expected)
    return any(
        (far.measure, far.unit) == (about.measure, about.unit)
        and far.direction not in ("", about.direction)
        and abs(other.expected - update.expected) <= margin
        and abs(other.observed - update.observed) <= margin
        and (other.observed > other.expected) == (update.observed > update.expected)
        for other, far in others
    )


def _way(update: oddflow.Departure, about: oddflow.Series) -> str:
    if is_loss(update, about):
        return "less"
    return "errors" if about.measure == "errors" else "more" if update.observed > update.expected else "less"
