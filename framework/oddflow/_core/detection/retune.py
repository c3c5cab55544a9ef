"""Brings a new `false_alarm_rate` into a plugin whose state was saved under another."""

from __future__ import annotations

from typing import Any

from oddflow._core.contract.stateful import Stateful
from oddflow._core.snapshots import entry, same


def retune(running: Stateful, old: Stateful, new: Stateful) -> None:
    """`old` and `new` have only been started, each with its rate.

    An attribute in which they differ comes from the rate. It takes the new value if it still has the old one.
    """
    for name in running.get_state().keys() & vars(running).keys() & vars(old).keys() & vars(new).keys():
        now, before, after = (getattr(one, name) for one in (running, old, new))
        if isinstance(now, Stateful) and type(now) is type(before) is type(after):
            retune(now, before, after)
        elif not _equal(before, after) and _equal(now, before):
            setattr(running, name, after)


def _equal(one: Any, other: Any) -> bool:
    return same(entry(value=one), entry(value=other))
