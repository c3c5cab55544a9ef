"""The nodes' graph: given or generated, checked, and matched to the columns."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import oddflow

Neighbours = list[list[int]]

_ATTACHMENTS = 2


def read_edges(path: Path) -> list[tuple[str, str]]:
    """Two names to a line, parted by a comma, semicolon or tab, or else by spaces. `#` begins a comment."""
    from oddflow_plugins.formats.text import blocks

    if not path.is_file():
        raise ValueError(f"`edges`: {path} cannot be read, as there is no such file. Check the path.")
    saved = oddflow.Input(str(path), path=path)
    text = b"".join(block.data for block in blocks(saved, lambda _: None)).decode()
    edges = []
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        cells = re.split("[,;\t]", line) if re.search("[,;\t]", line) else line.split()
        names = [name for cell in cells if (name := cell.strip().strip('"'))]
        if names and not names[0].startswith("#"):
            if len(names) != 2:
                raise ValueError(f"`edges`: {path}, line {number}: give two names, as in `a,b`.")
            edges.append((names[0], names[1]))
    return edges


def from_edges(edges: Sequence[tuple[int | str, int | str]]) -> tuple[list[str], Neighbours]:
    """The nodes' names, in order, and each one's neighbours. A disconnected graph is refused."""
    names = sorted({str(name) for edge in edges for name in edge}, key=lambda name: (len(name), name))
    if not names:
        raise ValueError("`edges` is empty. Give pairs of nodes, or remove it for a generated graph.")
    places = {name: at for at, name in enumerate(names)}
    linked: list[set[int]] = [set() for _ in names]
    for end, other in edges:
        linked[places[str(end)]].add(places[str(other)])
        linked[places[str(other)]].add(places[str(end)])
    neighbours = [sorted(others - {node}) for node, others in enumerate(linked)]
    if -1 in (distances := hops(neighbours, 0)):
        raise ValueError(
            f"`edges`: the graph is disconnected: no path joins {names[0]!r} and "
            f"{names[distances.index(-1)]!r}, so the nodes cannot agree. Add an edge between its parts."
        )
    return names, neighbours


def barabasi_albert(nodes: int, seed: int) -> Neighbours:
    """Each new node joins two earlier ones, chosen in proportion to their degree."""
    generator = np.random.default_rng(seed)
    neighbours: Neighbours = [[] for _ in range(nodes)]
    ends: list[int] = []
    for node in range(1, nodes):
        chosen = set(range(node)) if node <= _ATTACHMENTS else set()
        while len(chosen) < min(node, _ATTACHMENTS):
            chosen.add(ends[generator.integers(len(ends))])
        for other in sorted(chosen):
            neighbours[node].append(other)
            neighbours[other].append(node)
            ends += [node, other]
    return neighbours


def hops(neighbours: Neighbours, source: int) -> list[int]:
    """Each node's distance from the source; -1 if there is no path."""
    distances, queue = [-1] * len(neighbours), [source]
    distances[source] = 0
    for node in queue:
        for other in neighbours[node]:
            if distances[other] < 0:
                distances[other] = distances[node] + 1
                queue.append(other)
    return distances


def even_owners(columns: int, nodes: int) -> NDArray[np.intp]:
    """Each column's node, when the nodes take equal runs of columns."""
    return np.arange(columns) * nodes // columns


def owners_of(columns: Sequence[str], names: Sequence[str]) -> NDArray[np.intp]:
    """Each column's node: the one that it names, whole or before a `/` or `>`. Numbered nodes that the
    columns do not name take equal runs."""
    places = {name: at for at, name in enumerate(names)}
    owners = [places.get(column, places.get(re.split("[/>]", column)[0], -1)) for column in columns]
    if -1 not in owners:
        return np.array(owners, np.intp)
    if all(name.isdecimal() for name in names):
        return even_owners(len(columns), len(names))
    raise ValueError(
        f"no node holds the column {columns[owners.index(-1)]!r}. Name a node after the column, or after its "
        "part before `/` or `>`; or number the nodes, to share the columns out evenly."
    )
