"""Which departures are one incident."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import attrs

import oddflow
from oddflow_plugins.trackers.policy.ports import FAULTS, is_loss, is_outage, port_of
from oddflow_plugins.trackers.policy.wording import EVERYTHING
from oddflow_plugins.trackers.series.footprint import Aftermath, Footprint, are_two_ends, is_of_device

_SLOW_ONSET = 4
"""A slight move takes this many times as long to be seen."""
_FLAPS, _DIP = 3, 0.8
"""Traffic that falls under this share this often in one incident is flapping, though no state says so."""
_HOLDS = 0.5
"""The evidence, after the policy, under which a series does not keep an incident that pages open."""
_CANDIDATES = 8
"""Only the latest episodes are tried, so that the time for a departure does not grow with their number."""
_ANY_SOURCE = ""
"""Of a departure from version 1. The next update of its series takes its place."""


@attrs.define
class Episode:
    """An incident in the making."""

    first_row: int
    last_row: int
    latest_onset: int
    peak_row: int
    members: dict[str, oddflow.Departure] = attrs.Factory(dict)
    """Each series' strongest departure, with its latest `last_row` and `state`."""
    latecomers: set[str] = attrs.Factory(set)
    """The series that it has spread to."""
    away: dict[tuple[str, str], float] = attrs.Factory(dict)
    """The departures that are still open, by series and source: the row at which each lapses."""
    strength: float = 0.0
    """The greatest among the series that it began with."""
    pages: bool = False
    linger: int = 0
    """The rows for which it stays open once its series are back."""
    id: int = -1
    prompt: bool = False
    """Whether its id is that of a row that was known to be abnormal on arrival."""
    start: str | int = 0
    end: str | int = 0
    start_row: int = -1
    """The row whose time `start` is, as `end_row` is that of `end`."""
    end_row: int = -1
    score: float | None = None
    detectors: set[str] = attrs.Factory(set)
    nodes: set[str] = attrs.Factory(set)
    footprint: Footprint = attrs.Factory(Footprint)
    effects: set[tuple[str, str]] = attrs.Factory(set)
    """Open departures that only follow from the loss of a port. They do not keep it open."""
    dips: dict[str, set[int]] = attrs.Factory(dict)
    """For a port's traffic, the first rows of its earliest falls."""


class Grouping(oddflow.Stateful):
    """`settings` has the tracker's parameters."""

    state_version = 2
    transient = ("_settings", "_merge_gap", "_series")

    def __init__(self, settings: Any, merge_gap: int, series: Callable[[str], oddflow.Series]) -> None:
        self._settings, self._merge_gap, self._series = settings, merge_gap, series
        self.episodes: dict[int, Episode] = {}
        self.of_series: dict[str, int] = {}
        self.of_device: dict[str, list[int]] = {}
        self.aftermath = Aftermath()
        self.begun = 0

    def get_state(self) -> dict[str, Any]:
        def plain(episode: Episode) -> dict[str, Any]:
            members = [tuple(member) for member in episode.members.values()]
            footprint = attrs.asdict(episode.footprint, recurse=False)
            return attrs.asdict(episode, recurse=False) | {"members": members, "footprint": footprint}

        return super().get_state() | {"episodes": {key: plain(own) for key, own in self.episodes.items()}}

    def set_state(self, state: dict[str, Any]) -> None:
        self.of_series, self.begun, self.episodes = state["of_series"], state["begun"], {}
        self.of_device = state.get("of_device", {})
        for key, fields in state["episodes"].items():
            footprint = Footprint(**fields.get("footprint", {}))
            members = {member[1]: oddflow.Departure(*member) for member in fields["members"]}
            self.episodes[key] = Episode(**fields | {"members": members, "footprint": footprint})

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Version 1 kept episodes as dicts, and paged on their series' pooled strength."""
        return state | {"episodes": {key: _from_version_1(old) for key, old in state["episodes"].items()}}

    def add(
        self, source: str, given: oddflow.Departure, linger: int, flap_linger: int, lapses: float
    ) -> Episode | None:
        """Gives its episode, or None if it only ends what is over already."""
        column, about = given.column, self._series(given.column)
        if (update := self.aftermath.discounted(source, given, about)) is None:
            return None
        episode = self.episodes.get(key := self.of_series.get(column, 0))
        if episode is None and update.state != "open" and not update.strength and about.port:
            return None
        if episode is not None and not self._stays(episode, update):
            episode.effects.discard((column, source))
            if episode.away.pop((column, source), None) is not None and column in episode.latecomers:
                del episode.members[column]
            episode = None
        if episode is None:
            self.of_series[column] = key = self._home(update)
            episode = self.episodes[key]
            if column not in episode.members and not self._begins_with(episode, update):
                episode.latecomers.add(column)
        if update.strength >= 1:  # Weak evidence comes all the time, and would let it spread for ever.
            episode.latest_onset = max(episode.latest_onset, update.first_row)
        episode.away.pop((column, _ANY_SOURCE), None)
        update = _as_flapping(episode, update) if about.port and about.measure == "traffic" else update
        last_row = max(episode.members.get(column, update).last_row, update.last_row)
        episode.members[column] = _combined(episode.members.get(column, update), update)
        self._extend(key, update, about)
        # Forecasts are off for a while after a loss, so a slight departure is an effect even on that port.
        is_slight = bool(about.port) and episode.footprint.has_cause and update.strength < 1
        is_effect = is_slight or (episode.footprint.is_effect(about) and not is_of_device(update, about))
        is_effect |= EVERYTHING in episode.members and column != EVERYTHING  # The silence ends with data.
        is_effect |= episode.pages and episode.members[column].strength < _HOLDS
        if not is_effect and (update.strength or not about.port):
            episode.last_row = max(episode.last_row, last_row)
        if column not in episode.latecomers:
            episode.strength = max(episode.strength, update.strength)
        if update.strength >= 1 and not episode.pages:
            episode.pages, episode.first_row = True, update.first_row
        flaps = not episode.footprint.is_broad and any(len(rows) >= _FLAPS for rows in episode.dips.values())
        episode.linger = max(self._merge_gap, linger * episode.pages, flaps * flap_linger)
        episode.away.pop((column, source), None)
        episode.effects.discard((column, source))
        if update.state == "open" and is_effect:
            episode.effects.add((column, source))
        elif update.state == "open":
            episode.away[column, source] = lapses
        return self._joined(key, update, about) if about.device and update.strength >= 1 else episode

    def close_before(self, row: int) -> list[Episode]:
        over = [
            key
            for key, episode in self.episodes.items()
            if row - episode.last_row > episode.linger + 1 and all(row > at for at in episode.away.values())
        ]
        return [self.close(key) for key in over]

    def close(self, key: int) -> Episode:
        episode = self._remove(key)
        self.aftermath.begin(
            episode.footprint, episode.effects, episode.first_row, episode.last_row, episode.linger
        )
        return episode

    def drop(self, series: set[str]) -> None:
        """These have left the table, so they will never be back."""
        for episode in self.episodes.values():
            episode.away = {key: at for key, at in episode.away.items() if key[0] not in series}
            episode.effects = {key for key in episode.effects if key[0] not in series}
        self.aftermath.drop(series)

    def _remove(self, key: int) -> Episode:
        episode = self.episodes.pop(key)
        for column in episode.members:
            if self.of_series.get(column) == key:
                del self.of_series[column]
        for device in episode.footprint.devices:
            self.of_device[device].remove(key)
            if not self.of_device[device]:
                del self.of_device[device]
        return episode

    def _stays(self, episode: Episode, update: oddflow.Departure) -> bool:
        """Whether it belongs where the same series was last."""
        member = episode.members[update.column]
        if self._is_later_loss(episode, update):
            return False
        if self._explains(episode, update):
            return True
        if not episode.pages and self._explanation(update) is not None:
            return False
        if member.state != "open" and update.first_row - member.last_row > episode.linger + 1:
            return False
        if update.column in episode.latecomers:
            return not self._outgrows(episode, update)
        return episode.pages or update.strength < 1 or self._begins_with(episode, update)

    def _begins_with(self, episode: Episode, update: oddflow.Departure) -> bool:
        return bool(abs(update.first_row - episode.first_row) <= self._settings.together)

    def _outgrows(self, episode: Episode, update: oddflow.Departure) -> bool:
        """Whether a later departure is an event of its own: far worse, or the first to be an outage."""
        if update.strength < 1:
            return False
        if not episode.pages or update.strength > self._settings.worse * episode.strength:
            return True
        others = (
            member for name, member in episode.members.items() if name not in (update.column, EVERYTHING)
        )
        return is_outage(update) and not any(map(is_outage, others))

    def _spreads_to(self, episode: Episode, update: oddflow.Departure) -> bool:
        if update.first_row < episode.first_row or self._outgrows(episode, update):
            return False
        if update.column == EVERYTHING:  # No event in the traffic explains that all data has stopped.
            return False
        if not episode.pages:  # A run of weak evidence is one record, whichever series it falls to.
            return update.first_row - episode.last_row <= self._merge_gap + 1
        if EVERYTHING in episode.members:  # After a silence every forecast is stale.
            return bool(update.first_row - episode.last_row <= self._settings.together + 1)
        recent = update.first_row - episode.latest_onset <= self._settings.spread
        breadth = len(episode.footprint.ports) or len(episode.members)
        return bool(recent and breadth >= self._settings.several and update.kind not in FAULTS)

    def _is_later_loss(self, episode: Episode, update: oddflow.Departure) -> bool:
        """A port that fails long after an incident of several began must not be lost in it."""
        about, footprint = self._series(update.column), episode.footprint
        if (port := port_of(about)) is None or len(footprint.ports) < 2 or not is_loss(update, about):
            return False
        if update.row - episode.first_row <= self._settings.spread or footprint.follows_absence(
            update, about, episode.linger
        ):
            return False
        member = episode.members.get(update.column)
        if is_of_device(update, about):
            return bool(update.first_row - episode.first_row > self._settings.spread) and not (
                member and member.kind == update.kind and member.state == "open"
            )
        if port in footprint.lost:  # It may have been back for long, while another was not.
            return bool(
                member
                and member.state != "open"
                and update.first_row - member.last_row > episode.linger + 1
                and len(footprint.lost) > 1
            )
        return update.kind in FAULTS or footprint.has_cause or not footprint.lost

    def _explains(self, episode: Episode, update: oddflow.Departure) -> bool:
        """Whether descriptions show one cause: the same port, an absent device, or a load that moves."""
        about, footprint = self._series(update.column), episode.footprint
        if (port := port_of(about)) is None or not episode.pages or self._is_later_loss(episode, update):
            return False
        window = self._settings.spread * (_SLOW_ONSET if update.strength < 1 and footprint.has_cause else 1)
        is_early = abs(update.first_row - episode.first_row) <= window
        at_its_end = abs(update.first_row - episode.last_row) <= episode.linger + 1
        if is_early and (port[0] in footprint.absent or is_of_device(update, about)):
            return True
        if footprint.follows_absence(update, about, episode.linger):
            return True
        if footprint.is_effect(about):
            return footprint.takes_load(update, about, is_early, at_its_end or bool(episode.away))
        return port in footprint.ports and (len(footprint.ports) == 1 or footprint.has_cause or is_early)

    def _explanation(self, update: oddflow.Departure) -> int | None:
        port = port_of(self._series(update.column))
        keys = self.of_device.get(port[0], ()) if port else ()
        return next((key for key in keys if self._explains(self.episodes[key], update)), None)

    def _extend(self, key: int, update: oddflow.Departure, about: oddflow.Series) -> None:
        if (port := port_of(about)) is None:
            return
        episode = self.episodes[key]
        if port[0] not in episode.footprint.devices:
            self.of_device.setdefault(port[0], []).append(key)
        had_cause = episode.footprint.has_cause
        episode.footprint.add(update, about)
        if episode.footprint.has_cause and not had_cause:
            episode.effects = {
                each
                for each in episode.away
                if episode.footprint.is_effect(self._series(each[0]))
                and episode.members[each[0]].kind != "silence"
            }
            episode.away = {each: at for each, at in episode.away.items() if each not in episode.effects}

    def _joined(self, key: int, update: oddflow.Departure, about: oddflow.Series) -> Episode:
        """Episodes of other devices that began with this one are the same event if they are the two ends of
        a link, or if several devices move the same way."""
        episode = self.episodes[key]
        if update.row - episode.first_row > self._settings.spread:
            return episode
        others = {
            number: other
            for number, other in itertools.islice(reversed(self.episodes.items()), _CANDIDATES)
            if other.pages
            and abs(other.first_row - episode.first_row) <= self._settings.together
            and other.footprint.devices.isdisjoint(episode.footprint.devices)
            and other.footprint.ways & episode.footprint.ways
        }
        devices = episode.footprint.devices.union(*(other.footprint.devices for other in others.values()))
        if len(devices) < self._settings.several:
            others = {
                number: other
                for number, other in others.items()
                if are_two_ends(
                    update, about, ((each, self._series(name)) for name, each in other.members.items())
                )
            }
        oldest, *rest = sorted([key, *others])
        for number in rest:
            self._absorb(oldest, number)
        return self.episodes[oldest]

    def _absorb(self, key: int, number: int) -> None:
        episode, other = self.episodes[key], self.episodes[number]
        own = [column for column in other.members if self.of_series.get(column) == number]
        self._remove(number)
        self.of_series |= dict.fromkeys(own, key)
        for device in sorted(other.footprint.devices - episode.footprint.devices):
            self.of_device.setdefault(device, []).append(key)
        episode.footprint.merge(other.footprint)
        for name in ("members", "latecomers", "away", "effects", "detectors", "nodes"):
            getattr(episode, name).update(getattr(other, name))
        for name in ("last_row", "latest_onset", "strength", "linger"):
            setattr(episode, name, max(getattr(episode, name), getattr(other, name)))

    def _home(self, update: oddflow.Departure) -> int:
        about = self._series(update.column)
        of_device = self.of_device.get(port[0], []) if (port := port_of(about)) else []
        if (explained := self._explanation(update)) is not None:
            return explained
        latest = dict.fromkeys(
            [*of_device[: -_CANDIDATES - 1 : -1], *itertools.islice(reversed(self.episodes), _CANDIDATES)]
        )
        for key in sorted(latest, key=lambda key: not self.episodes[key].pages):
            episode = self.episodes[key]
            if episode.footprint.is_apart(update, about, self._settings.several) or self._is_later_loss(
                episode, update
            ):
                continue
            if self._begins_with(episode, update) or self._spreads_to(episode, update):
                return key
        self.begun += 1
        self.episodes[self.begun] = Episode(*(update.first_row,) * 3, update.peak_row)
        return self.begun


def _combined(member: oddflow.Departure, update: oddflow.Departure) -> oddflow.Departure:
    """A broken limit says more than any surprise, and only its own detector says when it is over."""
    is_weaker = (update.kind in FAULTS, update.strength) < (member.kind in FAULTS, member.strength)
    strongest = member if is_weaker else update
    if update.kind in FAULTS:
        since = min(update.first_row, member.first_row) if member.kind in FAULTS else update.first_row
        return strongest._replace(state=update.state, first_row=since, last_row=update.last_row)
    if member.kind in FAULTS:
        return member
    last_row = max(member.last_row, update.last_row)
    if (strongest.state, strongest.last_row) == (update.state, last_row):
        return strongest
    return strongest._replace(state=update.state, last_row=last_row)


def _as_flapping(episode: Episode, update: oddflow.Departure) -> oddflow.Departure:
    if update.strength < 1 or update.kind in (*FAULTS, "silence") or update.observed > _DIP * update.expected:
        return update
    if episode.footprint.is_broad:  # Its ports dip for some other reason.
        return update
    dips = episode.dips.setdefault(update.column, set())
    if len(dips) < _FLAPS:
        dips.add(update.first_row)
    if len(dips) < _FLAPS:
        return update
    return update._replace(kind="flapping", first_row=min(dips), note="its traffic keeps dropping")


def _from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    facts, members = old["facts"], []
    strongest = max(member["strength"] for member in old["members"].values())
    for name, member in old["members"].items():
        fields = {key: member[key] for key in oddflow.Departure._fields if key in member}
        fields |= {"size": facts["sizes"][name], "state": member["state"].replace("alarm", "back")}
        if member["strength"] == strongest:
            fields["strength"] = max(strongest, 1.0) if old["pages"] else min(strongest, 0.99)
        members.append(tuple(oddflow.Departure(**fields)))
    away = {}
    for (name, source, kind), lapses in old["away"].items():
        if kind != "silence":  # The follower takes it up under a source of its own, or else it lapses.
            source, lapses = _ANY_SOURCE, lapses if lapses < math.inf else old["last_row"] + 100
        away[name, source] = lapses
    rows = {name: old[name] for name in ("first_row", "last_row", "latest_onset", "pages")}
    kept = {name: facts[name] for name in ("id", "prompt", "start", "end", "peak_row", "score")}
    named = {name: set(facts[name]) for name in ("detectors", "nodes")}
    rows |= {"start_row": old["first_row"], "end_row": facts["end_row"]}
    return (
        rows | kept | named | {"members": members, "away": away, "linger": old["gap"], "strength": strongest}
    )
