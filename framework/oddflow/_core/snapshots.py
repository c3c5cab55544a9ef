"""The entries of a checkpoint: one for each stage, under the stage's key, with fields that it names itself.

The engine's classes spell out their fields, so their attributes can be renamed freely. A plugin, or any other
`Stateful`, is one field, saved by its attributes and versioned by its own `state_version`.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any

from oddflow._core.contract.messages import StageError
from oddflow._core.contract.stateful import Arrays, Stateful, restore, snapshot

Entry = tuple[Any, Arrays]
"""A snapshot: a JSON value, and the arrays that it refers to by position."""
Entries = dict[str, Entry]


class _Fields(Stateful):
    def __init__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)


def entry(**fields: Any) -> Entry:
    """Its arrays are not copies, so write it out before the stage takes more rows."""
    try:
        return snapshot(_Fields(fields), copy=False)
    except StageError:
        if "plugin" in fields:
            snapshot(fields["plugin"])  # The same error, under the name of its class.
        raise


def same(first: Entry, other: Entry) -> bool:
    return first[0] == other[0] and all(
        (a.shape, a.dtype, a.tobytes()) == (b.shape, b.dtype, b.tobytes())
        for a, b in zip(first[1], other[1], strict=True)
    )


def node_key(key: str, node: str) -> str:
    """Of a stage's entry for one of `[nodes]`."""
    return f"{key}\n{node}"


def split_key(key: str) -> tuple[str, str | None]:
    """The stage and the node, if there is one."""
    stage, mark, node = key.partition("\n")
    return stage, node if mark else None


def by_node(entries: Entries) -> defaultdict[str | None, Entries]:
    """Each node's entries, under their stages' keys."""
    parts: defaultdict[str | None, Entries] = defaultdict(dict)
    for key, saved in entries.items():
        stage, node = split_key(key)
        parts[node][stage] = saved
    return parts


class Saved:
    """Reads the fields of one entry."""

    def __init__(self, entry: Entry) -> None:
        tree, self._arrays = entry
        self._fields = tree["state"]

    def __contains__(self, name: str) -> bool:
        return name in self._fields

    def __getitem__(self, name: str) -> Any:
        return self.into(None, name)

    def into(self, owner: Any, name: str) -> Any:
        """Read a field that holds a `Stateful`, or a container of them, by restoring `owner` in place."""
        holder = _Fields({name: owner})
        restore(holder, {"state": {name: self._fields[name]}, "version": 1}, self._arrays)
        return vars(holder)[name]
