"""getESD-D: the distance-based subspace method with no central station."""

from __future__ import annotations

from pathlib import Path
from typing import Literal

import numpy as np

import oddflow
from oddflow_plugins.detectors.esd import Esd
from oddflow_plugins.detectors.esd.search import Samples
from oddflow_plugins.detectors.esd.spectrum import Floats
from oddflow_plugins.detectors.esd_d import graph

_DEFAULT_NODES = 8


class EsdD(Esd):
    """Gives `esd`'s results from nodes that hold only their own columns and talk only to neighbours.

    Eigenvectors come from power iteration, v ← X (Xᵀ v), and each node deflates its own data. Xᵀ v, the
    norms, the entries of P and the residuals are sums over nodes, found by average consensus with doubly
    stochastic weights, or along a spanning tree. `bytes` in `details.csv` is what all nodes sent for a row,
    any search before it included. From Huang, Sethu and Kandasamy, "A New Approach to Dimensionality
    Reduction for Anomaly Detection in Data Traffic".

    A node with no columns only passes messages on, and a disconnected graph is refused. A file of edges has
    two names to a line and no header. `gossip` uses Metropolis weights and Chebyshev acceleration, and sends
    two messages on each edge in every round; `tree` sends two on each edge of the tree. Either way one node's
    result is passed down the tree, so that all take the same decisions. Power iteration takes the best
    combination of its iterates (Lanczos). `bytes` counts 8 for each number on each edge, with no headers.

    With `scheduler`, each Dask worker is sent only its nodes' columns, and the oddflow process plays the
    network. Each sum then costs a round trip, so this is slower than one process. That process keeps a copy
    of the nodes' state: those of a lost worker are rebuilt on the others, or inside the process, and no
    result changes.

    >>> noise = np.random.default_rng(0).normal(size=(1000, 5))
    >>> before, after = noise[:500] * [16, 8, 4, 2, 1], noise[500:] * [16, 8, 2, 4, 1]
    >>> line = EsdD(window=300, stride=100, edges=[("a", "b"), ("b", "c"), ("c", "d"), ("d", "e")])
    >>> line.start(oddflow.Setup(tuple("abcde")))
    >>> line.fit(oddflow.Chunk(before, tuple("abcde")))
    >>> int(line.detect(oddflow.Chunk(after, tuple("abcde"))).extras["k"][-1])
    3
    """

    nodes: int | None = oddflow.param(
        None,
        "Nodes of a Barabási-Albert graph, which share the columns evenly. Unset, up to 8.",
        ge=1,
        le=5000,
    )
    edges: list[tuple[int | str, int | str]] | Path | None = oddflow.param(
        None,
        "Your own graph: pairs of nodes, or a file of them. Node `a` holds columns `a`, `a/…` and `a>…`.",
    )
    sums: Literal["gossip", "tree"] = oddflow.param(
        "gossip", "The paper's average consensus, or exact sums along a spanning tree, which send far less."
    )
    tolerance: float = oddflow.param(
        1e-8, "The relative error at which consensus and power iteration stop.", ge=1e-14, le=0.1
    )
    scheduler: str | None = oddflow.param(
        None, "The address of a Dask scheduler whose workers hold the nodes."
    )

    transient = ("network", "untold")

    def validate(self) -> None:
        if self.edges is not None:
            names, _ = self._given_graph()
            if self.nodes is not None and self.nodes != len(names):
                fault = "is disconnected" if self.nodes > len(names) else "is too large"
                raise ValueError(
                    f"the graph {fault}: `edges` joins {len(names)} nodes, but `nodes` is {self.nodes}. "
                    "Mend `edges`, or remove `nodes`."
                )

    def _given_graph(self) -> tuple[list[str], graph.Neighbours]:
        return graph.from_edges(
            graph.read_edges(self.edges) if isinstance(self.edges, Path) else self.edges or []
        )

    def _samples(self, setup: oddflow.Setup) -> Samples:
        from oddflow_plugins.detectors.esd_d.network import Network
        from oddflow_plugins.detectors.esd_d.nodes import Nodes
        from oddflow_plugins.detectors.esd_d.placement import InProcess, OnWorkers
        from oddflow_plugins.detectors.esd_d.samples import SharedSamples

        if self.edges is None:
            neighbours = graph.barabasi_albert(
                self.nodes or min(_DEFAULT_NODES, len(setup.columns)), setup.seed
            )
            owners = graph.even_owners(len(setup.columns), len(neighbours))
        else:
            try:
                names, neighbours = self._given_graph()
                owners = graph.owners_of(setup.columns, names)
            except ValueError as error:
                raise oddflow.ManifestError(f"edges: {error}") from error
        self.network = Network(neighbours, self.tolerance, exact=self.sums == "tree")
        self.reported = 0
        place = InProcess() if self.scheduler is None else OnWorkers(self.scheduler)
        nodes = Nodes(owners, self.network, place)
        self.untold = nodes.notices
        return SharedSamples(nodes, self.tolerance)

    def _blank_extras(self, rows: int) -> dict[str, Floats]:
        return super()._blank_extras(rows) | {"bytes": np.empty(rows)}

    def _residuals(self, values: Floats, piece: slice, extras: dict[str, Floats]) -> tuple[Floats, Floats]:
        before = self.network.sent
        residuals = super()._residuals(values, piece, extras)
        extras["bytes"][piece] = (self.network.sent - before) // (piece.stop - piece.start)
        extras["bytes"][piece.start] += before - self.reported
        self.count("bytes_sent", self.network.sent - self.reported)
        self.reported = self.network.sent
        while self.untold:
            self.notice(self.untold.pop(0))
        return residuals
