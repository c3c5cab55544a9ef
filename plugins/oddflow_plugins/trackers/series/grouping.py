"""Which departures are one incident."""

from __future__ import annotations

import itertools
from typing import Any

import attrs

import oddflow
from oddflow_plugins.trackers.policy.wording import EVERYTHING, is_outage

_CANDIDATES = 8
"""Only the latest episodes are tried, so that the time for a departure does not grow with their number."""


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


class Grouping(oddflow.Stateful):
    """`settings` has the tracker's parameters."""

    state_version = 2
    transient = ("_settings", "_merge_gap")

    def __init__(self, settings: Any, merge_gap: int) -> None:
        self._settings, self._merge_gap = settings, merge_gap
        self.episodes: dict[int, Episode] = {}
        self.of_series: dict[str, int] = {}
        self.begun = 0

    def get_state(self) -> dict[str, Any]:
        def plain(episode: Episode) -> dict[str, Any]:
            members = [tuple(member) for member in episode.members.values()]
            return attrs.asdict(episode, recurse=False) | {"members": members}

        return super().get_state() | {"episodes": {key: plain(own) for key, own in self.episodes.items()}}

    def set_state(self, state: dict[str, Any]) -> None:
        self.of_series, self.begun, self.episodes = state["of_series"], state["begun"], {}
        for key, fields in state["episodes"].items():
            members = {member[1]: oddflow.Departure(*member) for member in fields["members"]}
            self.episodes[key] = Episode(**fields | {"members": members})

    def migrate(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Version 1 kept episodes as dicts, and paged on their series' pooled strength."""
        return state | {"episodes": {key: _from_version_1(old) for key, old in state["episodes"].items()}}

    def add(self, source: str, update: oddflow.Departure, linger: int, lapses: float) -> Episode:
        column = update.column
        episode = self.episodes.get(self.of_series.get(column, 0))
        if episode is not None and not self._stays(episode, update):
            if episode.away.pop((column, source), None) is not None and column in episode.latecomers:
                del episode.members[column]
            episode = None
        if episode is None:
            self.of_series[column] = key = self._home(update)
            episode = self.episodes[key]
            if column not in episode.members and not self._begins_with(episode, update):
                episode.latecomers.add(column)
            episode.latest_onset = max(episode.latest_onset, update.first_row)
        member = episode.members.get(column, update)
        last_row = max(member.last_row, update.last_row)
        strongest = update if update.strength >= member.strength else member
        episode.members[column] = strongest._replace(last_row=last_row, state=update.state)
        episode.last_row = max(episode.last_row, last_row)
        if column not in episode.latecomers:
            episode.strength = max(episode.strength, update.strength)
        if update.strength >= 1 and not episode.pages:
            episode.pages, episode.first_row = True, update.first_row
        episode.linger = max(self._merge_gap, linger * episode.pages)
        episode.away.pop((column, source), None)
        if update.state == "open":
            episode.away[column, source] = lapses
        return episode

    def close_before(self, row: int) -> list[Episode]:
        over = [
            key
            for key, episode in self.episodes.items()
            if row - episode.last_row > episode.linger + 1 and all(row > at for at in episode.away.values())
        ]
        return [self.close(key) for key in over]

    def close(self, key: int) -> Episode:
        for column in self.episodes[key].members:
            if self.of_series.get(column) == key:
                del self.of_series[column]
        return self.episodes.pop(key)

    def drop(self, series: set[str]) -> None:
        """These have left the table, so they will never be back."""
        for episode in self.episodes.values():
            episode.away = {key: at for key, at in episode.away.items() if key[0] not in series}

    def _stays(self, episode: Episode, update: oddflow.Departure) -> bool:
        """Whether it belongs where the same series was last."""
        member = episode.members[update.column]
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
        others = (member for name, member in episode.members.items() if name != update.column)
        return is_outage(update) and not any(map(is_outage, others))

    def _spreads_to(self, episode: Episode, update: oddflow.Departure) -> bool:
        if update.first_row < episode.first_row or self._outgrows(episode, update):
            return False
        if not episode.pages:  # A run of weak evidence is one record, whichever series it falls to.
            return update.first_row - episode.last_row <= self._merge_gap + 1
        if EVERYTHING in episode.members:  # After a silence every forecast is stale.
            return bool(update.first_row - episode.last_row <= self._settings.together + 1)
        recent = update.first_row - episode.latest_onset <= self._settings.spread
        return bool(recent and len(episode.members) >= self._settings.several)

    def _home(self, update: oddflow.Departure) -> int:
        latest = itertools.islice(reversed(self.episodes.items()), _CANDIDATES)
        for key, episode in sorted(latest, key=lambda item: not item[1].pages):
            if self._begins_with(episode, update) or self._spreads_to(episode, update):
                return key
        self.begun += 1
        self.episodes[self.begun] = Episode(*(update.first_row,) * 3, update.peak_row)
        return self.begun


def _from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    facts, members = old["facts"], []
    strongest = max(member["strength"] for member in old["members"].values())
    for name, member in old["members"].items():
        fields = {key: member[key] for key in oddflow.Departure._fields if key in member}
        fields |= {"size": facts["sizes"][name], "state": member["state"].replace("alarm", "back")}
        if member["strength"] == strongest:
            fields["strength"] = max(strongest, 1.0) if old["pages"] else min(strongest, 0.99)
        members.append(tuple(oddflow.Departure(**fields)))
    # The follower takes these up under other sources, so they lapse; a silence goes on as it is.
    away = {key[:2]: at if key[2] == "silence" else old["last_row"] + 100 for key, at in old["away"].items()}
    rows = {name: old[name] for name in ("first_row", "last_row", "latest_onset", "pages")}
    kept = {name: facts[name] for name in ("id", "prompt", "start", "end", "peak_row", "score")}
    named = {name: set(facts[name]) for name in ("detectors", "nodes")}
    rows |= {"start_row": old["first_row"], "end_row": facts["end_row"]}
    return (
        rows | kept | named | {"members": members, "away": away, "linger": old["gap"], "strength": strongest}
    )
