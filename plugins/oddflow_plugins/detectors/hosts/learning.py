"""What is usual: each series' own peaks, and the levels that several hosts reach."""

from typing import Any

import numpy as np

import oddflow
from oddflow_plugins.detectors.hosts import series as s
from oddflow_plugins.detectors.hosts.table import Table, mixed

_HALF_LIFE = 7 * s.DAY
_SETTLING = 6 * s.HOUR
"""What is settled doubles in no less, so an attack that grows faster cannot teach its way in."""
_KNOWN = 6
"""A series that has had traffic in this many periods is no longer a newcomer."""
_SCANNERS_MEMORY = 6 * s.HOUR
_SCANNER = 0.4
"""A level takes two hosts. One that was reported counts as this much, so five scanners make a custom."""
_PORT_SCANNER = 0.25
"""Port scans are never a host's own business, so a custom takes eight."""
_LONGEST_AGO = -(2**62)


@oddflow.compiled(_nrt=False)
def threshold_of(
    series: Any, kind: int, window: int, measure: int, level: float, age: int, margin: float
) -> Any:
    if kind > s.CALLS:
        return np.inf
    own = margin * series.peak[window, measure]
    if kind < s.SCAN:
        own = min(own, margin**2 * max(series.settled[window, measure], s.FLOORS[kind, window, measure] / 3))
    plain = max(s.PLAIN[kind, window, measure], own)
    if age < s.LEARNING[window]:
        return plain
    own = max(own, s.FLOORS[kind, window, measure])
    peers = margin * level * (1 / 2 if s.SCAN <= kind <= s.GUESSING else 2 / 3)
    if series.periods >= _KNOWN:
        peers = min(peers, 10 * own)  # A small host is not lost among large ones.
    # The peaks of a short past are too low.
    learned = max(own, peers) * (1 + 2 * s.LEARNING[window] / age)
    return min(learned, plain) if kind < s.SCAN else learned


@oddflow.compiled(_nrt=False)
def release(series: Any) -> None:
    """Forget all that a series has counted but not learned."""
    series.held_until = series.untold[0] = series.raised_at = series.records = 0
    series.reported, series.window, series.raised_ratio = False, 2, 0.0
    for window in range(3):
        series.opened[window] = _LONGEST_AGO
        for measure in range(4):
            series.recent[window, measure] = series.pending[window, measure] = series.counts[
                window, measure
            ] = 0.0


@oddflow.compiled(_nrt=False)
def end_period(table: Table, since: int, elapsed: int) -> None:
    """Learn the period before the one that ends now. The wait keeps an event's beginning from being learned.

    Only series with records after `since` have anything to learn.
    """
    stream = table.stream[0]
    fading = 0.5 ** (elapsed / _HALF_LIFE)
    settling = np.inf if stream.age <= s.LEARNING[2] else 2 ** (elapsed / _SETTLING)
    for peer in table.peers.flat:
        forgotten = peer.held and abs(stream.clock - peer.time) > _SCANNERS_MEMORY
        peer.count = 0.0 if forgotten else peer.count * fading
    for row in range(stream.used):
        if table.seen[row] < since or table.kinds[row] == s.SERVING:
            continue
        series, kind = table.rows[row], table.kinds[row]
        if series.held_until:
            continue
        series.periods += 1
        for window in range(3):
            for measure in range(4):
                learned = series.pending[window, measure]
                series.peak[window, measure] = max(series.peak[window, measure] * fading, learned)
                series.pending[window, measure] = max(
                    series.recent[window, measure], series.counts[window, measure]
                )
                series.recent[window, measure] = 0.0
                settled = max(
                    series.settled[window, measure], s.FLOORS[min(kind, s.CALLS), window, measure] / 3
                )
                series.settled[window, measure] = min(series.peak[window, measure], settled * settling)
                # What a known source may do says nothing of what a stranger may.
                stranger = series.periods < _KNOWN and stream.age > s.HOUR
                if (kind < s.CALLS or (stranger and kind == s.CALLS)) and 4 * learned > s.FLOORS[
                    kind, window, measure
                ]:
                    _enter(table.peers[kind, window, measure], series, learned, stream.clock, False)
    _set_levels(table)


@oddflow.compiled(_nrt=False)
def end_holds(table: Table, held: Any, accept_after: int) -> None:
    """Release those of the `held` rows whose events are over, and accept those that have lasted too long."""
    clock = table.stream[0].clock
    for row in held:
        series, kind = table.rows[row], table.kinds[row]
        if not series.held_until:
            continue
        lasted = clock - series.held_since
        # What a source has done ever since the stream began, such as polling, is most likely its job.
        always = kind >= s.SCAN and lasted > s.LEARNING[2] and table.stream[0].age - lasted < s.LEARNING[1]
        accepted = kind < s.LIMIT and (always or lasted > accept_after)
        over = not clock <= series.held_until < clock + s.DAY
        for window in range(3):
            for measure in range(4):
                most = max(series.recent[window, measure], series.counts[window, measure])
                if accepted or (over and kind == s.CALLS and most < 2 * series.thresholds[window, measure]):
                    series.peak[window, measure] = max(series.peak[window, measure], most)
                    series.settled[window, measure] = series.peak[window, measure]
                elif s.SCAN <= kind <= s.GUESSING and series.reported and most > 0:
                    _enter(table.peers[kind, window, measure], series, most, clock, True)
        if accepted or over:
            release(series)
    _set_levels(table)


@oddflow.compiled(_nrt=False)
def _enter(peers: Any, series: Any, count: float, clock: int, held: bool) -> None:
    """Keep the largest counts, in falling order, and one for each host."""
    host, at = mixed(series.address[0], series.address[1]), len(peers) - 1
    for other in range(len(peers)):
        if peers[other].host == host and peers[other].count > 0:
            at = other
    if count >= peers[at].count:
        if held or peers[at].host != host:
            peers[at].time = clock
        peers[at].host, peers[at].count, peers[at].held = host, count, held
        _sort(peers)


@oddflow.compiled(_nrt=False)
def _sort(peers: Any) -> None:
    for last in range(1, len(peers)):
        for at in range(last, 0, -1):
            a, b = peers[at - 1], peers[at]
            if a.count >= b.count:
                break
            a.host, b.host, a.count, b.count = b.host, a.host, b.count, a.count
            a.time, b.time, a.held, b.held = b.time, a.time, b.held, a.held


@oddflow.compiled(_nrt=False)
def _set_levels(table: Table) -> None:
    for kind in range(len(table.levels)):
        for window in range(3):
            for measure in range(4):
                peers, hosts, level = table.peers[kind, window, measure], 0.0, 0.0
                _sort(peers)
                for peer in peers:
                    hosts += _PORT_SCANNER if kind == s.SCAN else _SCANNER if peer.held else 1.0
                    if hosts > 1.99:
                        level = peer.count
                        break
                table.levels[kind, window, measure] = level
