"""KOAD's loop over rows. Line numbers are those of the paper's Algorithm 2."""

import math
from typing import Any

import numpy as np

from oddflow_plugins.detectors.koad import projection, tracking
from oddflow_plugins.detectors.koad.projection import from_python, inlined, kernel, project, step
from oddflow_plugins.detectors.koad.records import DEFERRED, GREEN, ORANGE, PROVISIONAL, RED1

SCORE, THRESHOLD, PREDICTION = range(3)
SCRATCH_ROWS = 4


@from_python
def advance(
    record: Any,
    entries: Any,
    vectors: Any,
    matrices: Any,
    values: Any,
    rows: Any,
    done: int,
    figures: Any,
    level: Any,
    alarm: Any,
    late: Any,
    share: Any,
) -> tuple[int, int, int]:
    """Take `values` from row `done` on, until they end or the dictionary needs more room.

    `matrices` holds the Cholesky factor and, for the predictor, P; its last rows are scratch space.
    `figures[PREDICTION]` brings the targets
    and takes their predictions. Gives the rows done, the `late` alarms written and the rows with a `share`.
    """
    model, factor, ring = record[0], matrices[0], record[0].patience + 1
    members = entries[ring:]
    work = matrices[0, len(members) :]
    k, z, a = work[0], work[1], work[2]
    predicts = len(matrices) > 1
    tracks = model.tracks_nu1 or model.tracks_nu2 or model.tracks_closeness
    lates = shared = 0
    for t in range(done, len(values)):
        if model.size == len(members) < model.max_size:
            return t, lates, shared
        place = model.now % ring
        x, entry = vectors[place : place + 1], entries[place]
        _copy(values[t], x[0])

        # Lines 5 to 8.
        own = kernel(model, x, 0, x, 0)
        delta = project(model, x, own, vectors, factor, k, z)
        entry.arrived = entry.last_useful = model.now
        entry.row, entry.length, entry.votes, entry.level = rows[t], math.sqrt(own), 0, GREEN
        idle = _note_usefulness(model, entries, vectors, place, k)

        # Lines 9 to 15.
        unusual = delta >= model.nu1 if model.admission == PROVISIONAL else delta > model.nu1
        if delta > 0 and (unusual or not model.seeded):
            entry.level = ORANGE
        if delta > model.nu2 and model.now and not model.warming:
            entry.level = RED1
        figures[SCORE, t], figures[THRESHOLD, t] = delta if model.now else np.nan, model.nu2
        level[t], alarm[t] = entry.level, entry.level == RED1

        if predicts or entry.level != GREEN:
            projection.coefficients(model.size, factor, z, a)
        if entry.level != GREEN:
            projection.shares(model, x, vectors[ring:], k, a, share[t])
            shared += 1
        if predicts:  # Line 16.
            entry.target = figures[PREDICTION, t]
            guess = projection.predict_and_learn(model, members, matrices[1], a, entry.target, work[3])
            figures[PREDICTION, t] = guess if model.size else np.nan

        if entry.level != GREEN and (not model.seeded or (model.admission != DEFERRED and not alarm[t])):
            _admit(model, entries, vectors, matrices, place, k, z)
            if model.admission != PROVISIONAL:
                entry.level = GREEN
        elif model.admission != DEFERRED:
            entry.level = GREEN

        oldest = place + 1 if place + 1 < ring else 0
        judged = entries[oldest].level != GREEN
        red2 = judged and _resolve(model, entries, vectors, matrices, oldest, k, z)
        if red2:
            late[lates] = entries[oldest].row
            lates += 1
        if model.admission == PROVISIONAL or (model.admission == DEFERRED and (judged or idle)):
            _prune(model, entries, vectors, matrices)
        if (model.tracks_nu1 or model.tracks_nu2) and delta > 0:  # An idle row says nothing of the scale.
            tracking.follow_delta(model, delta)
        if model.tracks_closeness or model.least_gap:
            earlier = (model.now - model.lag) % ring
            lengths = entry.length * entries[earlier].length
            closeness = kernel(model, x, 0, vectors, earlier) / lengths if lengths else 1.0
            tracking.follow_gap(model, closeness, red2)
        if model.least_gap and tracking.follow_sigma(model):
            _refactor(model, entries, vectors, matrices, k, z)
        if tracks:
            tracking.set_thresholds(model)
        model.now += 1
    return len(values), lates, shared


@inlined
def _note_usefulness(model: Any, entries: Any, vectors: Any, place: int, k: Any) -> bool:
    """Equation 7. d is compared with k(x, y) / √(k(x, x) k(y, y)), so that rows may have any length.

    True if some member has become obsolete.
    """
    ring, bar = model.patience + 1, model.closeness * entries[place].length
    members, now, earliest = entries[ring:], model.now, model.now
    for j in range(model.size):
        # Written without a branch, which the processor could not predict.
        last = max(members[j].last_useful, now * (k[j] > bar * members[j].length))
        members[j].last_useful, earliest = last, min(earliest, last)
    for j in range(ring):
        waiting = entries[j]
        if waiting.level != GREEN and kernel(model, vectors, j, vectors, place) > bar * waiting.length:
            waiting.last_useful = model.now
            waiting.votes += 1
    return now - earliest >= model.obsolete_after


@step
def _resolve(model: Any, entries: Any, vectors: Any, matrices: Any, place: int, k: Any, z: Any) -> bool:
    """Lines 17 to 34, for the row that has waited ℓ rows. True if it is Red2 and was no alarm before."""
    entry, ring = entries[place], model.patience + 1
    was_orange, useful = entry.level == ORANGE, entry.votes > model.quorum
    entry.level = GREEN
    if model.admission == PROVISIONAL:
        if not useful:
            for j in range(ring, ring + model.size):
                entries[j].leaving = entries[j].arrived == entry.arrived
        return not useful
    if project(model, vectors[place : place + 1], entry.length**2, vectors, matrices[0], k, z) <= model.nu1:
        return False
    if useful:
        _admit(model, entries, vectors, matrices, place, k, z)
    return was_orange and not useful


@step
def _prune(model: Any, entries: Any, vectors: Any, matrices: Any) -> None:
    """Lines 35 to 39. With provisional admission only the oldest goes, and never the last."""
    oldest = model.size
    for j in range(model.size - 1, -1, -1):
        member = entries[model.patience + 1 + j]
        if model.now - member.last_useful >= model.obsolete_after or member.leaving:
            member.leaving, oldest = True, j
            if model.admission == DEFERRED:
                _drop(model, entries, vectors, matrices, j)
    if model.admission == PROVISIONAL and oldest < model.size and model.size > 1:
        _drop(model, entries, vectors, matrices, oldest)


@step
def _admit(model: Any, entries: Any, vectors: Any, matrices: Any, place: int, k: Any, z: Any) -> None:
    """Lines 21 to 25, for the row at `place`. A full dictionary gives up its longest unused member."""
    ring, x, own = model.patience + 1, vectors[place : place + 1], entries[place].length ** 2
    if not own < 1e290:
        return
    if model.size == model.max_size:
        stalest = model.size - 1
        for j in range(model.size - 1, -1, -1):
            if entries[ring + j].last_useful <= entries[ring + stalest].last_useful:
                stalest = j
        _drop(model, entries, vectors, matrices, stalest)
    delta, size = project(model, x, own, vectors, matrices[0], k, z), model.size
    if delta == 0:
        return
    for j in range(size):
        matrices[0, size, j] = z[j]
    matrices[0, size, size] = math.sqrt(delta)
    if len(matrices) > 1:
        projection.extend_covariance(size, matrices[1])
    _move(entries, vectors, place, ring + size)
    model.size, model.seeded = size + 1, True


@step
def _refactor(model: Any, entries: Any, vectors: Any, matrices: Any, k: Any, z: Any) -> None:
    """The kernel has changed: admit the members again."""
    size, model.size = model.size, 0
    for j in range(size):
        _admit(model, entries, vectors, matrices, model.patience + 1 + j, k, z)


@step
def _drop(model: Any, entries: Any, vectors: Any, matrices: Any, member: int) -> None:
    """The procedure DropElement."""
    projection.delete_from_factor(model.size, matrices[0], member)
    if len(matrices) > 1:
        projection.delete_from_covariance(model.size, matrices[1], member)
    for j in range(model.patience + 1 + member, model.patience + model.size):
        _move(entries, vectors, j + 1, j)
    model.size -= 1


@inlined
def _move(entries: Any, vectors: Any, source: int, target: int) -> None:
    entries[target] = entries[source]
    _copy(vectors[source], vectors[target])


@inlined
def _copy(source: Any, target: Any) -> None:
    for c in range(len(source)):
        target[c] = source[c]
