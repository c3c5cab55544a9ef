"""The kernels of `usual-peak` and `calibrated-sum`, each against a plain statement of its method."""

import functools
import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import oddflow
from oddflow_plugins.calibrators.usual_peak import kernels
from oddflow_plugins.calibrators.usual_peak.calendar import DAY, WEEK, Calendar
from oddflow_plugins.calibrators.usual_peak.streams import Streams
from oddflow_plugins.fusers.calibrated_sum import CalibratedSum

SETTINGS = kernels.Settings(
    memory=28.0,
    upward=3.5,
    clip=2.0,
    bursty_clip=8.0,
    other_side=0.5,
    least_change=0.02,
    smoothing=0.22,
    sustained=1.3,
    routine_share=0.6,
    routine_cap=1.5,
    job=8.0,
    gain=0.33,
    patience=60.0,
    scale=0.25,
)
START, HALF_HOUR = np.datetime64("2024-01-01T00:00", "us"), np.timedelta64(30, "m")

in_chunks = pytest.mark.parametrize("cuts", [0, 150], ids=["whole", "in chunks"])


def three_weeks():
    """Half-hourly, less seven hours that never came."""
    rng, slots = np.random.default_rng(0), np.arange(3 * WEEK)

    def load(mean, noise=0.03):
        return mean * rng.lognormal(0, noise, len(slots))

    series = {
        "cycle": load(1000) * (2 + np.sin(2 * np.pi * slots / DAY)),
        "nightly job": load(100) + load(2000) * (slots % DAY == 6),
        "weekly job": load(100) + load(900) * (slots % WEEK == 20),
        "outages": load(5000).round(),
        "nightly stop": load(500) * (slots % DAY < 44),
        "signed": rng.normal(-1, 5, len(slots)),
        "sparse count": rng.poisson(0.3, len(slots)),
        "bursty": load(50, 1.2),
        "shifted": load(200, 0.01) * np.where(slots < 400, 1, load(3, 0.4)),
        "constant": np.full(len(slots), 7.5),
        "late": np.where(slots < 300, np.nan, load(80)),
        "early stop": load(5000) * ((slots < 12) | (slots > 17)),
    }
    for first in (500, 600, 640, 660, 720, 900):
        series["outages"][first : first + 14] = 0
    series["outages"][505] = 1
    series["cycle"][700:740], series["bursty"][450], series["signed"][800] = np.nan, 1e9, -1e6
    values = np.column_stack(list(series.values()))
    values[rng.random(values.shape) < 0.02] = np.nan
    came = (slots < 560) | (slots >= 574)
    return slots[came], values[came]


def three_months():
    """Hourly, with a job on the last day of each month, and one that ran only once."""
    slots = np.arange(0, 92 * DAY, 2)
    values = np.random.default_rng(1).lognormal(5, 0.05, (len(slots), 2))
    values[np.isin(slots, np.array([30, 59, 90]) * DAY + 4), 0] = 3000, 4000, 3500
    values[slots == 40 * DAY + 4, 1] = 3000
    return slots, values


def forecasts(values):
    """A detector's: the row before, from the 30th row on."""
    expected = np.roll(values, 1, axis=0)
    expected[:30] = np.nan
    return expected


@functools.cache
def observed(table, cuts):
    """What the kernels give, as arrays whose first axis is the rows and whose last is the series."""
    slots, values = table()
    rows = oddflow.Chunk(values, ("x",) * values.shape[1], START + slots * HALF_HOUR)
    calendar, streams, expected, found = Calendar(), Streams(), forecasts(values), []
    streams.rearrange(np.full(values.shape[1], -1))
    edges = sorted({0, len(rows), *np.random.default_rng(2).integers(len(rows), size=cuts).tolist()})
    for first, end in itertools.pairwise(edges):
        ticks = calendar.advance(rows[first:end], 12, 100)
        context = streams.observe(values[first:end], ticks, SETTINGS)
        cells = {
            "ends_block": ticks.ends_block,
            "part": ticks.part[1:],
            "routine": context.routines[ticks.span],
            "sizes": np.stack([context.size(which) for which in range(kernels.SIZES)], axis=1),
            "level": context.level,
            "stopped": context.stopped,
            "moves": context.moves,
            "evidence": streams.evidence("detector", expected[first:end], context, context.moves),
        }
        found.append({name: array.copy() for name, array in cells.items()})
    joined = {name: np.concatenate([cells[name] for cells in found]) for name in found[0]}
    blocks = np.split(np.arange(len(rows)), np.flatnonzero(joined["ends_block"][:-1]) + 1)
    return SimpleNamespace(slots=slots, values=values, expected=expected, blocks=blocks, **joined)


def plain_level(series):
    level, levels = math.nan, []
    for value in series:
        if math.isnan(level):
            level = value
        levels.append(level)
        if not math.isnan(value):
            level += SETTINGS.gain * (value - level)
    return levels


def plain_sizes_and_stops(series, blocks, usual_low):
    """For each row of one series: its mean, magnitude, grain, slope and offset, and if it has stopped."""
    sizes, stopped = np.empty((len(series), 5)), np.zeros(len(series), bool)
    mean = depth = grain = stops = 0.0
    means, state = [], "alive"
    for rows in blocks:
        magnitude = abs(mean + 2 * depth)
        is_load = depth <= 0.05 * magnitude
        sizes[rows] = mean, magnitude, grain, is_load, (0.05 if is_load else 2) * magnitude

        rows = rows[~np.isnan(series[rows])]
        for row in rows:
            if abs(series[row]) > 0.002 * mean:
                state = "alive"
            elif state == "alive" and mean > 0:
                is_rare = stops == 0 or (stops < 3 and usual_low[row] > 0.002 * mean)
                is_steady = len(means) >= 4 and mean > 20 * grain
                state = "stopped" if is_rare and is_steady else "idle"
                stops += 1
            stopped[row] = state == "stopped"
        if not len(rows) or state == "stopped":
            continue

        means.append(series[rows].mean())
        rate = 1 / min(len(means), SETTINGS.memory)
        mean += rate * (min(means[-2:], key=abs) - mean)
        below = np.maximum(-series[rows], 0).mean()
        if mean or depth:
            below = min(below, SETTINGS.clip * (abs(mean) + depth))
        depth += rate * (below - depth)
        stops *= 1 - 1 / SETTINGS.memory
        past = series[: rows[-1] + 1]
        steps = np.abs(np.diff(past[~np.isnan(past)]))
        grain = steps[steps > 0].min(initial=1) if steps.any() else float(past[-1].is_integer())
    return sizes, stopped


class PlainPeaks:
    """The usual peaks of one series' residuals: the rise and fall of a row, then those of the average."""

    def __init__(self):
        self.usual, self.blocks, self.excess = np.zeros((2, 2)), 0, 0

    def bounds(self, magnitude, grain):
        floor = max(SETTINGS.least_change * magnitude, grain, 1e-300) / self.root(magnitude, grain)
        return np.maximum(self.usual, SETTINGS.other_side * self.usual[:, ::-1]).clip(min=floor)

    @staticmethod
    def root(magnitude, grain):
        return math.sqrt(2 * magnitude + grain + 1e-300)

    def learn(self, peaks, count, magnitude, grain, is_load):
        bounds = self.bounds(magnitude, grain)
        if self.blocks < 4 or self.excess >= SETTINGS.patience:
            lesson = peaks
        elif self.excess >= SETTINGS.patience / 4:
            lesson = np.minimum(peaks, bounds)
        else:
            burstiness = min(bounds[0].max() / self.root(magnitude, grain), 1) if is_load else 0
            lesson = np.minimum(peaks, (SETTINGS.clip + SETTINGS.bursty_clip * burstiness) * bounds)

        if (peaks[0] > SETTINGS.clip * bounds[0]).any():
            self.excess += count
        else:
            self.excess = min(max(self.excess - count, 0), SETTINGS.patience - 1)
        self.blocks += 1
        rate = np.where(lesson > self.usual, SETTINGS.upward, 1) / min(self.blocks, SETTINGS.memory)
        self.usual += rate.clip(max=1) * (lesson - self.usual)


def plain_residual(value, forecast, level, unit, routine, share, own_peak):
    """One cell's residual as it is judged, and as it is learned."""

    def explained(low, high):
        if math.isnan(low):
            return 0.0
        if value > forecast:
            return max(min(value, high) - forecast, 0) / unit
        return min(max(value, low) - forecast, 0) / unit

    def clipped(residual, most):
        return math.copysign(min(abs(residual), most), residual)

    usual, daily = explained(*routine[:2]), explained(*routine[2:])
    outside = (value - forecast) / unit - usual
    is_job = (routine[3] - routine[2]) / unit > SETTINGS.job * own_peak
    judged = outside + clipped(share * (usual - daily if is_job else usual), SETTINGS.routine_cap * own_peak)
    is_jump = share * abs(value - level) / unit > own_peak
    of_most_days = clipped(share * daily, own_peak) if is_jump else share * daily
    return judged, outside + share * (usual - daily) + of_most_days


def plain_evidence(seen, at, is_own):
    """The evidence in one series and its usual peak, from its own level or else from the forecast."""
    values, levels, routines = (cells[..., at].tolist() for cells in (seen.values, seen.level, seen.routine))
    expected = levels if is_own else seen.expected[:, at].tolist()
    evidence, highest = np.zeros((2, len(values)))
    peaks, average, stale = PlainPeaks(), 0.0, 0
    for rows in seen.blocks:
        _, magnitude, grain, is_load, offset, own_peak = seen.sizes[rows[0], :, at].tolist()
        bounds, lessons = peaks.bounds(magnitude, grain), []
        highest[rows] = bounds[0].max()
        for row in rows:
            value, forecast = values[row], expected[row]
            share = 0 if stale else SETTINGS.routine_share
            stale = min(stale + 1, SETTINGS.patience / 4) if math.isnan(value) else max(stale - 1, 0)
            if math.isnan(value - forecast):
                lessons.append((math.nan, average))
                continue
            unit = math.sqrt(offset + (abs(value) + abs(forecast) if is_load else 0))
            residual, lesson = plain_residual(
                value, forecast, levels[row], unit, routines[row], share, own_peak
            )
            average += SETTINGS.smoothing * (lesson - average)
            lessons.append((lesson, average))
            if peaks.blocks >= (4 if is_own else 20):
                sign, (of_row, of_average) = (1, bounds[:, 0]) if residual > 0 else (-1, bounds[:, 1])
                lasting = SETTINGS.sustained * min(sign * average, abs(residual))
                evidence[row] = min(SETTINGS.scale * max(abs(residual) / of_row, lasting / of_average), 1e12)
            elif not is_own:
                evidence[row] = seen.moves[row, at]
        if count := sum(not math.isnan(lesson) for lesson, _ in lessons):
            largest = np.column_stack([np.nanmax(lessons, axis=0), -np.nanmin(lessons, axis=0)]).clip(min=0)
            peaks.learn(largest, count, magnitude, grain, is_load)
    return evidence, highest


def plain_routines(slots, values, parts):
    """Rows by four by series: the usual low and high, and most days'. A slot has one row at most."""
    slots = slots + 2 * WEEK + 2
    history = np.full((slots[-1] + 1, values.shape[1]), np.nan)
    history[slots] = values
    for missed in np.setdiff1d(np.arange(slots[0], slots[-1]), slots):
        history[missed] = history[missed - WEEK]
    # Within an hour of this time on each of the last seven days, and a fortnight ago.
    days_ago = np.array([1, 2, 3, 4, 5, 6, 7, 14])[:, None]
    windows = sliding_window_view(history, 5, axis=0)[slots - days_ago * DAY - 2]
    lows, highs = np.fmin.reduce(windows, axis=-1), np.fmax.reduce(windows, axis=-1)
    lowest, highest = np.sort(lows[:7], axis=0), -np.sort(-highs[:7], axis=0)
    days = np.isfinite(lowest).sum(axis=0)

    reached = [lowest[1], highest[1], lows[6], highs[6]]
    low, high = np.fmin.reduce(reached), np.fmax.reduce(reached)
    daily_low = np.fmin(np.where(days >= 4, lowest[3], lowest[1]), np.maximum(lows[6], lows[7]))
    daily_high = np.fmax(np.where(days >= 4, highest[3], highest[1]), np.minimum(highs[6], highs[7]))
    top, daily_top = high + 0.1 * (high - low), daily_high + 0.1 * (daily_high - daily_low)

    job, earlier = np.full(values.shape, np.nan), {}
    for rows in np.split(np.arange(len(parts)), np.flatnonzero(np.diff(parts)) + 1):
        peaks = earlier.setdefault(parts[rows[0]], [])
        if len(peaks) >= 2:
            job[rows] = np.minimum(*peaks[-2:])
        peaks.append(np.fmax.reduce(values[rows]))
    is_monthly = (job > 0) & (job > 1.6 * top)
    top, daily_top = np.where(is_monthly, job + 0.1 * (job - daily_low), [top, daily_top])
    return np.where(days[:, None] >= 2, np.stack([low, top, daily_low, daily_top], axis=1), np.nan)


@in_chunks
def test_levels_sizes_and_stops_are_their_twins(cuts):
    seen = observed(three_weeks, cuts)
    assert seen.stopped.any()
    for at, series in enumerate(seen.values.T):
        sizes, stopped = plain_sizes_and_stops(series, seen.blocks, seen.routine[:, 0, at])
        np.testing.assert_allclose(seen.level[:, at], plain_level(series), 1e-9, 1e-12)
        np.testing.assert_allclose(seen.sizes[:, : kernels.OWN_PEAK, at], sizes, 1e-9, 1e-12)
        np.testing.assert_array_equal(seen.stopped[:, at], stopped)


@in_chunks
def test_a_series_own_moves_and_usual_peak_are_their_twins(cuts):
    seen = observed(three_weeks, cuts)
    for at in range(seen.values.shape[1]):
        moves, peak = plain_evidence(seen, at, is_own=True)
        np.testing.assert_allclose(seen.moves[:, at], moves, 1e-6, 1e-9)
        np.testing.assert_allclose(seen.sizes[:, kernels.OWN_PEAK, at], peak, 1e-6)


@in_chunks
def test_a_detectors_evidence_is_its_twin(cuts):
    seen = observed(three_weeks, cuts)
    for at in range(seen.values.shape[1]):
        evidence, _ = plain_evidence(seen, at, is_own=False)
        np.testing.assert_allclose(seen.evidence[:, at], evidence, 1e-6, 1e-9)


@in_chunks
@pytest.mark.parametrize("table", [three_weeks, three_months])
def test_routines_are_their_twin_within_the_precision_of_their_codes(table, cuts):
    seen = observed(table, cuts)
    routines = plain_routines(seen.slots, seen.values, seen.part)
    np.testing.assert_array_equal(np.isnan(seen.routine), np.isnan(routines))
    # A top has a share of its range's width, and so of the error of its low.
    size = np.abs(routines)
    size[:, 1::2] = np.maximum(size[:, 1::2], size[:, ::2])
    assert not np.argwhere(np.abs(seen.routine - routines) > 0.01 * size).tolist()


@in_chunks
def test_the_fused_evidence_is_its_formula(cuts):
    rng, weights = np.random.default_rng(3), {"a": 1.0, "b": 0.5, "c": 2.0}
    evidence = rng.exponential(0.1, (3, 200, 9)) * (rng.random((3, 200, 9)) < 0.8)
    evidence[0, 50, 2], evidence[:, 100:110], evidence[:, 150] = 1e12, 8 * evidence[:, 100:110], 0
    weight = np.array(list(weights.values()))
    norm = np.linalg.norm(weight[:, None, None] * evidence, 4, axis=0) / np.linalg.norm(weight, 4)
    strays = np.interp(norm, [0.25, 0.5], [0, 1]).sum(axis=1, keepdims=True)
    plain = norm * (1 + 0.75 * np.maximum(strays - 1, 0) / 9)

    fuser = CalibratedSum(weights=weights, crowd=0.75, stray=0.25)
    fuser.start(oddflow.Setup(columns=tuple(weights)))
    chunks = np.split(evidence, np.unique(rng.integers(1, 200, cuts)), axis=1)
    fused = [fuser.weigh(dict(zip(weights, chunk, strict=True))).copy() for chunk in chunks]
    np.testing.assert_allclose(np.concatenate(fused), plain, 1e-12)
