"""The loop over records: it counts each in its series, and stops when one passes a threshold."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import oddflow
from oddflow_plugins.detectors.hosts import series as s
from oddflow_plugins.detectors.hosts.answers import note_sent
from oddflow_plugins.detectors.hosts.learning import release, threshold_of
from oddflow_plugins.detectors.hosts.table import (
    Table,
    admit,
    find,
    host_identity,
    key_of,
    mixed,
    prefix_identity,
    turned_away,
)

_AMPLIFIER, _LOGIN = 1, 2
_PORTS = np.zeros(65537, np.uint8)
"""By port. The last is for -1."""
_PORTS[[*range(1, 443), *range(444, 1024), *s.AMPLIFIERS]] = _AMPLIFIER
_PORTS[list(s.LOGINS)] |= _LOGIN
_COMPLETED = s.SYN_FLAG | s.ACK_FLAG | s.FIN_FLAG
_HEAVY = 50
"""A record of this many sampled packets gets a row at once."""
_MOST_HOSTS_A_SECOND = 200
"""Judging takes time, so further hosts wait. A flood on that many is seen in their prefixes."""
_GOES_ON = 0.6
"""An event lasts while its series stays above this share of its threshold."""


class Rules(NamedTuple):
    """The user's settings. A network is a row of `addresses.masks_of`."""

    networks: NDArray[np.uint64]
    inside: NDArray[np.uint64]
    """The same, or if there are none, the private ones."""
    ignored: NDArray[np.uint64]
    limited: NDArray[np.uint64]
    """The network of each limit, the narrowest first."""
    limits: NDArray[np.float64]
    """Its flows, packets and bytes a second."""
    outgoing: NDArray[np.bool_]
    pooled: NDArray[np.bool_]
    """Whether it is for the network as a whole, and not for each host in it."""
    margin: float


@oddflow.compiled(_nrt=False)
def count(table: Table, rules: Rules, records: NDArray[Any], first: int, packets: bool, work: Any) -> int:
    """Count records from `first` on, until one raises a series or brings the clock to its next tick.

    Returns the position after that record. `work` is room for a record's kinds, keys and distinct items.
    """
    stream = table.stream[0]
    stream.raised = 0
    for at in range(first, len(records)):
        record = records[at]
        _advance(stream, record.start)
        exporter = table.exporters[record.exporter]
        exporter.served += 1
        if not exporter.sampling:
            exporter.joined = stream.age
        if record.packets >= 1 and not 0 < exporter.sampling < record.packets:
            exporter.sampling = record.packets
        samples = record.packets / max(exporter.sampling, 1.0)
        vector = _vector(record, packets, samples, exporter.sampling >= 8)
        if packets:
            record.flows = 1.0 if vector == s.SYN else 0.0
        note_sent(table.sent, record, vector, stream.clock)
        for k in range(_series_of(record, vector, packets, samples, rules, work)):
            kind: Any = np.int64(work[k, 0])
            key = key_of(work[k, 1], kind)
            row = find(table.keys, table.places, key)
            if row < 0:
                if kind == s.SENT_TCP and not _has_probed(table, work[k, 1]):
                    continue  # It serves only to judge a sweep.
                crowded = stream.used > len(table.rows) // 4
                if crowded and samples < _HEAVY and turned_away(table.door, key):
                    continue
                row = _begin(table, key, kind, record, work[k, 3] > 0)
            _add(table, rules, row, kind, record, samples, work[k, 2])
        if stream.raised or stream.clock >= stream.next_tick:
            return at + 1
    return len(records)


@oddflow.compiled(_nrt=False)
def _has_probed(table: Table, source: Any) -> bool:
    for kind in range(s.SWEEP, s.INNER_SWEEP + 1):
        if find(table.keys, table.places, key_of(source, kind)) >= 0:
            return True
    return False


@oddflow.compiled(_nrt=False)
def _advance(stream: Any, start: int) -> None:
    """The clock is the latest time that two of three neighbouring records have reached."""
    if stream.records == 0:
        stream.clock = stream.previous[0] = stream.previous[1] = start
    stream.records += 1
    reached = min(start, max(stream.previous[0], stream.previous[1]))
    stream.previous[0], stream.previous[1] = stream.previous[1], start
    stream.behind = stream.behind + 1 if start < stream.clock - s.HOUR else 0
    if reached > stream.clock:
        stream.age += min(reached - stream.clock, 10 * s.MINUTE)
        if reached // s.SECOND > stream.clock // s.SECOND:
            stream.raised_this_second = 0
        stream.clock = reached
    elif stream.behind > 200:  # Stray times had carried it off.
        stream.clock = stream.next_tick = start
    if stream.resolution > s.SECOND and start % s.MINUTE:
        stream.resolution = s.SECOND


@oddflow.compiled(_nrt=False)
def _vector(record: Any, packets: bool, samples: float, sampled: bool) -> int:
    if record.fragment:
        return s.FRAGMENT
    if record.protocol == 6:
        if record.flags & s.SYN_FLAG and not record.flags & s.ACK_FLAG:
            return s.SYN
        if packets or (sampled and record.flags) or record.flags & (s.RST_FLAG | s.SYN_FLAG) == s.RST_FLAG:
            return s.TCP
        if record.flags & _COMPLETED == _COMPLETED:
            return s.TCP
        # A flow of a few bare headers has carried nothing.
        header = 64 if record.dst[0] == 0 else 84
        return s.SYN if samples <= 5 and 0 < record.bytes <= header * record.packets else s.TCP
    if record.protocol == 17:
        reflected = _PORTS[min(max(record.src_port, -1), 65535)] & _AMPLIFIER
        return s.REFLECTION if reflected else s.UDP
    if record.protocol == 1 or record.protocol == 58:
        return s.ICMP
    return s.UNKNOWN if record.protocol < 0 else s.OTHER


@oddflow.compiled(_nrt=False)
def within(networks: NDArray[np.uint64], at: int, address: Any) -> bool:
    return bool(
        address[0] & networks[at, 2] == networks[at, 0] and address[1] & networks[at, 3] == networks[at, 1]
    )


@oddflow.compiled(_nrt=False)
def listed(networks: NDArray[np.uint64], address: Any) -> bool:
    for at in range(len(networks)):  # noqa: SIM110
        if within(networks, at, address):
            return True
    return False


@oddflow.compiled(_nrt=False)
def _put(work: Any, n: int, kind: int, identity: Any, item: Any, of_source: bool) -> int:
    work[n, 0], work[n, 1], work[n, 2], work[n, 3] = kind, identity, item, of_source
    return n + 1


@oddflow.compiled(_nrt=False)
def _series_of(record: Any, vector: int, packets: bool, samples: float, rules: Rules, work: Any) -> int:
    """List in `work` the series that a record counts in, and return their number."""
    if listed(rules.ignored, record.src) or listed(rules.ignored, record.dst):
        return 0
    has_src, has_dst = (record.src[0] | record.src[1]) != 0, (record.dst[0] | record.dst[1]) != 0
    own_src = has_src and (len(rules.networks) == 0 or listed(rules.networks, record.src))
    own_dst = has_dst and (len(rules.networks) == 0 or listed(rules.networks, record.dst))
    src, dst, n = host_identity(record.src), host_identity(record.dst), 0

    taken_in = taken_out = False
    for at in range(len(rules.limited)):
        out, everyone = rules.outgoing[at], (rules.limited[at, 2] | rules.limited[at, 3]) == 0
        address, own = (record.src, own_src) if out else (record.dst, own_dst)
        if (everyone and not own) or not within(rules.limited, at, address):
            continue
        if rules.pooled[at]:
            n = _put(work, n, s.LIMIT + at, np.uint64(0), dst if out else src, out)
        elif not (taken_out if out else taken_in):
            n = _put(work, n, s.LIMIT + at, src if out else dst, dst if out else src, out)
            taken_in, taken_out = taken_in or not out, taken_out or out

    if own_dst or (has_dst and own_src and vector < s.UNKNOWN):
        n = _put(work, n, vector, dst, src, False)
        n = _put(work, n, s.PREFIX + vector, prefix_identity(record.dst), src, False)
    if not (has_src and has_dst and (own_src or own_dst)):
        return n

    pair, opening = mixed(src, dst), record.protocol == 6 and record.flags and not record.flags & s.ACK_FLAG
    reply = not opening and (
        0 < record.src_port < 1024 <= record.dst_port or record.src_port < 32768 <= record.dst_port
    )
    if vector == s.SYN or vector == s.TCP:
        probe = (opening and not record.flags & s.RST_FLAG) or (vector == s.SYN and not reply)
    else:
        probe = vector == s.ICMP or vector == s.UNKNOWN or (vector == s.UDP and samples <= 1 and not reply)
    if probe:
        if vector != s.UDP or record.dst_port not in (53, 123, 443):  # These are asked of many by right.
            n = _put(work, n, s.INNER_SWEEP if listed(rules.inside, record.src) else s.SWEEP, src, dst, True)
        if vector == s.UNKNOWN:
            n = _put(work, n, s.CALLS, src, dst, True)
        elif vector != s.ICMP:
            n = _put(work, n, s.SCAN, pair, mixed(record.dst_port, 1), True)
    if vector == (s.SYN if packets else s.TCP) and _PORTS[min(max(record.dst_port, -1), 65535)] & _LOGIN:
        n = _put(work, n, s.GUESSING, mixed(pair, record.dst_port), dst, True)
    if record.protocol == 17:
        n = _put(work, n, s.SENT_UDP, src, dst, True)
        if _PORTS[min(max(record.dst_port, -1), 65535)] & _AMPLIFIER:
            n = _put(work, n, s.ASKED, mixed(prefix_identity(record.src), record.dst_port), dst, True)
    elif vector == s.TCP and not probe and not record.flags & s.RST_FLAG:
        n = _put(work, n, s.SENT_TCP, src, dst, True)
    if vector == s.TCP or record.protocol == 17:
        if reply and own_src:
            n = _put(work, n, s.SERVING, src, dst, True)
        elif not reply and own_dst and vector == s.TCP and not probe:
            n = _put(work, n, s.SERVING, dst, src, False)
    return n


@oddflow.compiled(_nrt=False)
def _begin(table: Table, key: Any, kind: int, record: Any, of_source: bool) -> int:
    row = admit(table, key)
    series, address = table.rows[row], record.src if of_source else record.dst
    table.kinds[row], series.address[0], series.address[1] = kind, address[0], address[1]
    series.periods = series.streak = series.missed = series.held_since = 0
    series.weight = series.served = series.usual = series.usual_total = 0.0
    for window in range(3):
        for measure in range(4):
            series.peak[window, measure] = series.settled[window, measure] = 0.0
    release(series)
    return row


@oddflow.compiled(_nrt=False)
def _add(table: Table, rules: Rules, row: int, kind: int, record: Any, samples: float, item: Any) -> None:
    stream, series = table.stream[0], table.rows[row]
    now = min(record.start, stream.clock + s.MINUTE)
    table.seen[row] = stream.clock
    series.weight, series.served = min(series.weight + 1, 1e6), series.served + 1
    duration = max(record.end - record.start, stream.resolution if stream.resolution > s.SECOND else 1)
    best, best_window, best_measure = 0.0, 0, 0
    for window in range(3):
        width, opened = s.WINDOWS[window], series.opened[window]
        if now >= opened + width or opened > stream.clock + 2 * s.MINUTE:
            _reopen(series, window, now)
            for measure in range(4):
                if kind >= s.LIMIT:
                    rate = rules.limits[kind - s.LIMIT, measure] if measure < s.DISTINCT else np.inf
                    series.thresholds[window, measure] = rate * (width / s.SECOND)
                else:
                    level = table.levels[min(kind, s.CALLS), window, measure]
                    limit = threshold_of(series, kind, window, measure, level, stream.age, rules.margin)
                    series.thresholds[window, measure] = limit
        elif record.end < opened - (0 if kind >= s.LIMIT else width // 2):
            continue
        # A long flow counts with the part of it that a window can hold.
        room = min(width, series.opened[window] + width - now) if kind >= s.LIMIT else width
        share = 1.0 if duration <= room else room / duration
        series.counts[window, s.FLOWS] += share * record.flows
        series.counts[window, s.PACKETS] += share * record.packets
        series.counts[window, s.BYTES] += share * record.bytes
        series.counts[window, s.SAMPLES] += samples
        if window:
            _count_distinct(series, window, item)
        if series.reported and window > max(series.window, 1):
            continue  # The longest window stays full long after a burst has ended.
        if window == 2 and kind < s.SCAN and not _keeps_pace(series):
            continue
        sure = kind >= s.LIMIT or series.counts[window, s.SAMPLES] >= s.LEAST_SAMPLES
        for measure in range(4):
            if series.counts[window, measure] > best * series.thresholds[window, measure] and (
                sure or measure == s.DISTINCT
            ):
                best = series.counts[window, measure] / series.thresholds[window, measure]
                best_window, best_measure = window, measure
    if best > 1 / 3:
        _note(table, row, record, best, best_window, best_measure)


@oddflow.compiled(_nrt=False)
def _keeps_pace(series: Any) -> bool:
    """Whether this minute adds its tenth to the longest window, which a past burst alone may have filled."""
    flows, distinct = series.counts[1, s.FLOWS], series.counts[1, s.DISTINCT]
    return bool(
        10 * flows > series.thresholds[2, s.FLOWS] or 10 * distinct > series.thresholds[2, s.DISTINCT]
    )


@oddflow.compiled(_nrt=False)
def _reopen(series: Any, window: int, now: int) -> None:
    for measure in range(4):
        series.recent[window, measure] = max(series.recent[window, measure], series.counts[window, measure])
    for measure in range(5):
        series.counts[window, measure] = 0.0
    series.opened[window] = now
    if window:
        series.chance[window - 1], series.records = 1.0, 0
        for register in range(s.REGISTERS):
            series.registers[window - 1, register] = 0


@oddflow.compiled(_nrt=False)
def _count_distinct(series: Any, window: int, item: Any) -> None:
    """HyperLogLog with the historic inverse probability estimator: each change adds one over its chance."""
    register, rank = np.int64(item >> np.uint64(57)), 1
    while rank < 32 and not item >> np.uint64(rank) & np.uint64(1):
        rank += 1
    before = np.int64(series.registers[window - 1, register])
    if rank > before:
        series.counts[window, s.DISTINCT] += 1 / series.chance[window - 1]
        series.chance[window - 1] -= (1 / (1 << before) - 1 / (1 << rank)) / s.REGISTERS
        series.registers[window - 1, register] = rank


@oddflow.compiled(_nrt=False)
def _note(table: Table, row: int, record: Any, ratio: float, window: int, measure: int) -> None:
    """Keep the record as evidence, ever more rarely, and raise the series if it has grown or gone on."""
    stream, series = table.stream[0], table.rows[row]
    over = ratio > (_GOES_ON if series.reported and table.kinds[row] < s.LIMIT else 1.0)
    # `raised_at` may have been put a little ahead, to hear less of the series.
    lately = -s.MINUTE < stream.clock - series.raised_at < 10 * s.SECOND
    due = over and (not lately or ratio >= 1.25 * series.raised_ratio)
    if due and not series.reported and table.kinds[row] < s.PREFIX:
        stream.raised_this_second += 1
        due = stream.raised_this_second <= _MOST_HOSTS_A_SECOND
    series.records += 1
    if due or mixed(series.key, series.records) % np.uint64(1 + series.records // 128) == 0:
        table.evidence[stream.evidence % s.EVIDENCE] = record
        table.evidence_keys[stream.evidence % s.EVIDENCE] = series.key
        stream.evidence += 1
    if over:
        series.untold[0], series.untold[1], series.untold[2] = 0 if due else stream.clock, window, measure
    if due and stream.raised < len(table.raised):
        series.raised_at, series.raised_ratio = (
            stream.clock,
            max(ratio, series.raised_ratio if series.held_until else 0.0),
        )
        raised = table.raised[stream.raised]
        raised.row, raised.window, raised.measure, raised.ratio = row, window, measure, ratio
        stream.raised += 1
