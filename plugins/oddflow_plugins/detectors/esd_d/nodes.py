"""The nodes as the search sees them: calls go out to the hosts, and sums come back over the network."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

import oddflow
from oddflow_plugins.detectors.esd.spectrum import Floats
from oddflow_plugins.detectors.esd_d.host import Host
from oddflow_plugins.detectors.esd_d.network import Network
from oddflow_plugins.detectors.esd_d.placement import InProcess, OnWorkers, WorkerLostError

_LONGEST_JOURNAL = 128
_MOST_FAILURES = 3


class Nodes(oddflow.Stateful):
    """Hands each host its own columns, and carries the nodes' messages over the network.

    The saved state is by column, so that a run can go on with other workers, or with none. A lost worker is
    survived in the same way: from a copy of that state, and a journal of the calls since.
    """

    def __init__(self, owners: NDArray[np.intp], network: Network, place: InProcess | OnWorkers) -> None:
        self.network, self.place = network, place
        self.notices: list[str] = []
        self.order = np.argsort(owners, kind="stable")
        self.holders, self.starts = np.unique(owners[self.order], return_index=True)
        """The nodes that have columns. Any others only pass messages on."""
        self.backup: dict[str, Floats] = {"recent": np.empty((len(owners), 0))}
        self.journal: list[tuple[str, tuple[Any, ...], Floats | None]] = []
        self.placed = False

    def ask(self, method: str, *arguments: Any, rows: Floats | None = None) -> list[Any]:
        """Call every host. With `rows`, each gets its own columns of them first."""
        answers = self._surviving(method, arguments, rows)
        if isinstance(self.place, OnWorkers) and method in Host.CHANGING:
            self.journal.append((method, arguments, None if rows is None else rows.copy()))
            # Between searches a host has nothing of worth that `save` leaves out.
            if method == "remember" and len(self.journal) > _LONGEST_JOURNAL:
                self.backup, self.journal = self.held(), []
        return answers

    def total(self, method: str, *arguments: Any, rows: Floats | None = None) -> Floats:
        """The sum of the messages that the nodes make with this method."""
        messages = np.concatenate(self.ask(method, *arguments, rows=rows))
        parts = np.zeros((self.network.nodes, *messages.shape[1:]))
        parts[self.holders] = messages
        return self.network.total(parts)

    def by_column(self, answers: list[Floats]) -> Floats:
        """The hosts' arrays as one, in the order of the input's columns."""
        return np.concatenate(answers)[np.argsort(self.order)]

    def held(self) -> dict[str, Floats]:
        saved = self.ask("save")
        return {name: self.by_column([state[name] for state in saved]) for name in saved[0]}

    def get_state(self) -> dict[str, Any]:
        return {"network": self.network, "held": self.held()}

    def set_state(self, state: dict[str, Any]) -> None:
        self.backup, self.journal, self.placed = state["held"], [], False

    def _surviving(self, method: str, arguments: tuple[Any, ...], rows: Floats | None) -> list[Any]:
        failures = 0
        while True:
            try:
                if not self.placed:
                    self._place()
                return self._call(method, arguments, rows)
            except WorkerLostError as error:
                assert isinstance(self.place, OnWorkers)
                self.placed, failures = False, failures + 1
                self.place.find_workers()
                if self.place.workers and failures < _MOST_FAILURES:
                    self.notices.append(
                        "a worker was lost. Its nodes were rebuilt on the others, and nothing is missing."
                    )
                else:
                    self.notices.append(f"no worker answers ({error}), so the nodes go on in this process.")
                    self.place = InProcess()

    def _place(self) -> None:
        groups = np.array_split(self.starts, min(self.place.capacity, len(self.starts)))
        bounds = [*(group[0] for group in groups), len(self.order)]
        self.columns = [self.order[start:end] for start, end in pairwise(bounds)]
        self.place.create(
            [(group - group[0], len(own)) for group, own in zip(groups, self.columns, strict=True)]
        )
        self.place.call("load", [({n: a[own] for n, a in self.backup.items()},) for own in self.columns])
        for call in self.journal:
            self._call(*call)
        self.placed = True

    def _call(self, method: str, arguments: tuple[Any, ...], rows: Floats | None) -> list[Any]:
        if rows is None:
            return self.place.call(method, [arguments] * len(self.columns))
        return self.place.call(method, [(rows.T[own], *arguments) for own in self.columns])
