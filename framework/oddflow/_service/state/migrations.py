"""Turns the entries of each earlier checkpoint format into those of the next."""

from __future__ import annotations

import json
from datetime import timedelta
from typing import Any

import numpy as np

from oddflow._core.contract.stateful import Arrays
from oddflow._core.parameters import parse_duration
from oddflow._core.snapshots import Entries, Saved, entry, node_key, split_key

Fields = dict[str, Any]
"""Encoded values, by name."""

_NO_ROWS = {"state": {"chunks": {"deque": [], "maxlen": None}}, "version": 1}
_BASELINE = {"series", "days", "cursors", "counters", "waiting"}
_RELATION = {"moments", "away", "energy"}
"""Attributes by which these two plugins are known in format 2, under any name."""


def from_format_1(old: Entries, facts: dict[str, Any]) -> Entries:
    """Format 1 held the whole engine as one tree, `job`, that mirrored its attributes.

    Fields stay encoded as they are moved, and every new entry refers to the arrays of the old one.
    """
    tree, arrays = old["job"]
    job = tree["state"]
    intake, pipeline = job["intake"]["state"], job["pipeline"]["state"]
    front = intake["front"]["state"]
    recipe = facts["recipe"] | {"step": front["timeline"]["state"]["step"]}
    if recipe["bin"] is not None:
        recipe["step"] = parse_duration(recipe["bin"]) // timedelta(microseconds=1)
    facts["gives"] = "rows" if "asked" not in front else "images" if front["binner"] is None else "records"
    fields = {
        "run": _picked(job, "rows_read", "rows_scored"),
        "source": {"plugin": intake["source"]},
        **_table(front),
    }
    entries = {key: saved for key, saved in old.items() if key != "job"}
    columns = front["timeline"]["state"]["columns"]
    if pipeline.get("layout") is not None:
        columns, origins = pipeline["layout"]["tuple"]
        detectors = {"tuple": recipe["detectors"]}
        fields["rows"] = {
            "series": columns,
            "origins": origins,
            "open": pipeline["ledger"],
            "table": pipeline["history"],
            "recent": pipeline["history"],
        }
        fields["incidents"] = _picked(pipeline, "history", "draft", "announced")
        fields["incidents"] |= {"columns": columns, "detectors": detectors}
        bank, made = pipeline["bank"]["state"], _decoded(origins, arrays)
        if "nodes" in bank:
            nodes = _decoded(bank["nodes"], arrays)
            fields["nodes"] = {"figures": None, "detectors": detectors, "departures": {"dict": []}}
            fields |= _fusion(bank["ballot"]["state"], {"tuple": list(nodes)}, "nodes.fuser", "nodes.votes")
            for node, (its_tree, its_arrays) in nodes.items():
                own = _entries(_ensemble(its_tree["state"], recipe, dict.fromkeys(made)), its_arrays)
                entries |= {node_key(key, node): saved for key, saved in own.items()}
        else:
            fields |= _ensemble(bank, recipe, _pairs(origins))
    series = _decoded(columns, arrays) or ()
    never = np.full((2, len(series)), np.iinfo(np.int64).min)
    entries["series"] = entry(
        series=series, first_width=len(series), count=0, seen=never, all_seen=None, strict=False
    )
    return entries | _entries(fields, arrays)


def from_format_2(old: Entries, facts: dict[str, Any]) -> Entries:
    """In format 2, `baseline` and `relation` gave departures, and `baseline` kept the routines.

    Those are now the calibrator's, whose version 0 is a list of the states of `baseline`.
    """
    baselines, retired = [], set()
    for key, (tree, arrays) in list(old.items()):
        plugin = tree["state"].get("plugin") if key.startswith("detectors.") else None
        state = plugin["state"].get("detector", plugin)["state"] if plugin else {}
        name = split_key(key)[0].removeprefix("detectors.")
        if state.keys() >= _BASELINE or state.keys() >= _RELATION:
            tree["state"]["departures"] = None
            retired.add(name)
        if state.keys() >= _BASELINE and _reads_table(name, old, facts):
            fields = {field: _decoded(state[field], arrays) for field in _BASELINE}
            baselines.append(fields | {"columns": _decoded(tree["state"]["series"], arrays)})
        elif state.keys() >= _BASELINE:
            del old[key]  # Only its score counts there, and that has another scale now: it is fitted anew.
    if "nodes" in old:
        given = old["nodes"][0]["state"]["departures"]
        given["dict"] = [pair for pair in given["dict"] if pair[0] not in retired]
    if not baselines:
        return old
    tree, arrays = entry(baselines=baselines, step=Saved(old["timeline"])["step"])
    calibration = {"calibration": {"use": "usual-peak", "plugin": tree | {"version": 0}}}
    return old | _entries(calibration, arrays)


def _reads_table(detector: str, old: Entries, facts: dict[str, Any]) -> bool:
    """Behind an extractor of rows, its series may have the table's names and other units."""
    if "recipe" in facts:
        inputs = facts["recipe"][f"detectors.{detector}.input"]
    else:
        inputs = Saved(old["model"])["document"]["detectors"][detector]["input"]
    return set(np.atleast_1d(inputs)) <= Saved(old["rows"])["origins"].keys()


def _table(front: Fields) -> dict[str, Fields]:
    timeline = front["timeline"]["state"]
    fields = {
        "timeline": _picked(timeline, "timed", "next_row", "last_time", "first_steps", "step", "other_steps")
    }
    if "asked" in front:
        fields["table"] = _picked(front, "binner", "asked", "rows_asked", "rows_given", "labelled", "origins")
        fields["table"]["partial_until"] = {"dict": []}
        answers, answered = _pairs(front["answers"]), _pairs(front["answered"])
        for name, plugin in _pairs(front["makers"]).items():
            fields[f"extractors.{name}"] = {
                "plugin": plugin,
                "answers": answers[name],
                "answered": answered[name],
            }
    return fields


def _ensemble(bank: Fields, recipe: dict[str, Any], origins: Fields) -> dict[str, Fields]:
    warmup, graph = bank["warmup"]["state"], bank["graph"]["state"]
    gathered = {"state": {"chunks": {"deque": warmup["parts"], "maxlen": None}}, "version": 1}
    fields = _fusion(bank["ballot"]["state"], {"tuple": recipe["detectors"]}, "fuser", "votes")
    fields["warmup"] = {
        "step": recipe["step"],
        "started": not warmup["wanted"],
        "series": None,
        "waiting": [],
        "wanted": warmup["wanted"],
        "first_series": None,
        "gathered": gathered,
    }
    if warmup["wanted"]:
        return {key: fields[key] for key in ("warmup", "votes")}

    def output(tap: Fields, columns: Any = None) -> Fields:
        return {"output": columns, "last": tap["state"]["last"], "open_from": 2**63 - 1, "recent": _NO_ROWS}

    def stage(old: Fields) -> Fields:
        settings = {"warmup": recipe["warmup"], "false_alarm_rate": recipe["false_alarm_rate"]}
        columns = {"series": old.get("layout"), "offered": None, "latest": None}
        return columns | settings | {"plugin": old["component"], "unanswered": old["unanswered"]}

    taps = _pairs(graph["taps"])
    for name, columns in origins.items():
        fields[f"input {json.dumps([name])}"] = output(taps[name], columns)
    for (names, join), (_, tap) in zip(graph["joins"]["dict"], graph["joined"]["dict"], strict=True):
        own = {"waiting": join["state"]["waiting"], "series": join["state"]["columns"]}
        fields[f"input {json.dumps(names['tuple'])}"] = output(tap) | own
    for name, extractor in _pairs(graph["extractors"]).items():
        old = extractor["state"]
        fields[f"extractors.{name}"] = (
            stage(old) | output(taps[name], old["gives"]) | _picked(old, "times", "gives")
        )
    for at, name in enumerate(recipe["detectors"]):
        old = bank["detectors"][at]["state"]
        # One that was warming up again after a failure gets no entry, and so is fitted as a new one.
        if not bank["relearning"][at]["state"]["wanted"]:
            own = {
                "cells": {"dict": [["share", old["shares"]], ["expected", old["expectations"]]]},
                "departures": None,
                "votes_from": bank["votes_from"][at],
                "failed": at in bank["failed"],
            }
            fields[f"detectors.{name}"] = stage(old) | own | _picked(old, "threshold", "revisable")
    return fields


def _fusion(ballot: Fields, voters: Any, fuser_key: str, key: str) -> dict[str, Fields]:
    fields = {
        key: {"voters": voters, "open": ballot["ledger"], "extras": ballot["extras"], "recent": _NO_ROWS}
    }
    for name, fuser in ((fuser_key, ballot["fuser"]), (f"{fuser_key} early", ballot["early_fuser"])):
        if fuser is not None:
            old = fuser["state"]
            fields[name] = {"series": voters, "plugin": old["component"], "threshold": old["threshold"]}
    return fields


def _entries(fields: dict[str, Fields], arrays: Arrays) -> Entries:
    return {key: ({"state": state, "version": 1}, arrays) for key, state in fields.items()}


def _decoded(encoded: Any, arrays: Arrays) -> Any:
    return Saved(({"state": {"value": encoded}}, arrays))["value"]


def _picked(state: Fields, *names: str) -> Fields:
    return {name: state[name] for name in names}


def _pairs(encoded: Any) -> Fields:
    """An encoded dict whose keys are text."""
    return dict(encoded["dict"])
