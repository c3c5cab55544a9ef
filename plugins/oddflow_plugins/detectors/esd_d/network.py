"""Sums over all nodes, reached by messages between neighbours, with the bytes counted."""

from __future__ import annotations

import math

import numpy as np

import oddflow
from oddflow_plugins.detectors.esd_d.gossip import Floats, add_up, average, pass_down
from oddflow_plugins.detectors.esd_d.graph import Neighbours, hops
from oddflow_plugins.maths.machine import require_memory

_NUMBER_BYTES = 8


def metropolis_weights(neighbours: Neighbours) -> Floats:
    """A doubly stochastic W that is zero between nodes with no edge."""
    weights = np.zeros((len(neighbours), len(neighbours)))
    for node, others in enumerate(neighbours):
        for other in others:
            weights[node, other] = 1 / (1 + max(len(others), len(neighbours[other])))
        weights[node, node] = 1 - weights[node].sum()
    return weights


def chebyshev_momenta(radius: float, shrink: float) -> Floats:
    """The ω of each round that shrinks disagreement by this factor in the fewest rounds, if W's other
    eigenvalues are within `radius`."""
    radius = max(radius, 1e-15)
    momenta = [1.0]
    for _ in range(1, math.ceil(math.acosh(1 / shrink) / math.acosh(1 / radius))):
        momenta.append(1 / (1 - radius**2 * momenta[-1] / (2 if len(momenta) == 1 else 4)))
    return np.array(momenta)


class Network(oddflow.Stateful):
    """The first node learns a sum by average consensus or, if `exact`, along a spanning tree. Its value is
    then passed down that tree, so that all hold the very same number and take the same decisions."""

    transient = ("exact", "starts", "others", "weights", "momenta", "order", "parents", "bytes_per_number")

    def __init__(self, neighbours: Neighbours, tolerance: float, *, exact: bool = False) -> None:
        self.exact, nodes, distances = exact, len(neighbours), hops(neighbours, 0)
        self.order = np.argsort(distances, kind="stable")[1:].astype(np.int64)
        self.parents = np.array([min(o, key=distances.__getitem__, default=0) for o in neighbours], np.int64)
        messages = nodes - 1 if exact else self._plan_gossip(neighbours, tolerance)
        self.bytes_per_number = _NUMBER_BYTES * (messages + nodes - 1)
        """What all nodes together send to sum one number."""
        self.sent = 0

    @property
    def nodes(self) -> int:
        return len(self.parents)

    def total(self, parts: Floats) -> Floats:
        """The sum over the first axis, which has each node's own part, as every node comes to know it."""
        held = np.array(parts.reshape(self.nodes, -1), np.float64, order="C")
        if self.exact:
            add_up(held, self.order, self.parents)
        else:
            held *= self.nodes
            held = average(held, held.copy(), self.starts, self.others, self.weights, self.momenta)
        pass_down(held, self.order, self.parents)
        self.sent += held.shape[1] * self.bytes_per_number
        return held[-1].reshape(parts.shape[1:])

    def _plan_gossip(self, neighbours: Neighbours, tolerance: float) -> int:
        """Gives the number of messages in one consensus."""
        nodes, degrees = len(neighbours), [len(others) for others in neighbours]
        require_memory("edges", f"gossip between {nodes:,} nodes", 4 * nodes**2, 'Set sums = "tree".')
        mixing = metropolis_weights(neighbours)
        radius = float(np.abs(np.linalg.eigvalsh(mixing - 1 / nodes)).max())
        self.momenta = chebyshev_momenta(radius, tolerance)
        self.starts = np.cumsum([0, *degrees], dtype=np.int64)
        self.others = np.array([other for others in neighbours for other in others], np.int64)
        self.weights = mixing[np.repeat(np.arange(nodes), degrees), self.others]
        return len(self.momenta) * len(self.others)
