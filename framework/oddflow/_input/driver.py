"""The one loop: a source's items become the table's rows, and go to a consumer.

`run`, `watch`, `Stream`, `features`, `evaluate` and `tune` differ only in where the items come from, and in
the consumer.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from oddflow._core.contract.messages import InputError, Journal
from oddflow._core.contract.records import Records
from oddflow._core.manifest import Manifest
from oddflow._core.pipeline import Consumer
from oddflow._input.inputs import Input
from oddflow._input.intake import Intake
from oddflow._input.series import Rows
from oddflow._input.table import TableBuilder, table_builder


class Driver:
    """With no `intake`, the caller has the items, and gives them to `feed`."""

    def __init__(self, table: TableBuilder, consumer: Consumer, intake: Intake | None = None) -> None:
        self.table = table
        self.consumer = consumer
        self.intake = intake
        self.rows_read = 0

    @staticmethod
    def reading(manifest: Manifest, intake: Intake, journal: Journal, consumer: Consumer) -> Driver:
        """`manifest` is wired to the source of `intake`."""
        return Driver(table_builder(manifest, journal), consumer, intake)

    def run(self, inputs: Sequence[Input], progress: Callable[[int], None] = lambda rows: None) -> None:
        """Read all the inputs and finish. `progress` hears how many rows have been read."""
        assert self.intake is not None
        for input in inputs:
            for item in self.intake.items(input):
                self.feed(item, input.name)
                progress(self.rows_read)
        self.finish()
        self.require_rows(inputs[0].name)

    def require_rows(self, name: str) -> None:
        if not self.rows_read:
            raise InputError(f"{name}: it holds no rows or records.")

    def feed(self, item: Any, name: str) -> None:
        """Take one item of the input that is called `name`."""
        if isinstance(item, Records) and len(item):
            self.consumer.take_records(item := self.table.dated(item))
        self._pass_on(self.table.admit(item, name))

    def idle(self, seconds: float, *, close_bins: bool = True) -> None:
        if close_bins:
            self._pass_on(self.table.idle(seconds))
        self.consumer.idle(seconds)

    def pause(self) -> None:
        """The inputs have ended, but a later run will go on with the stream."""
        self._pass_on(self.table.pause())

    def finish(self) -> None:
        """End the stream: each step gives what it has kept back."""
        for item in () if self.intake is None else self.intake.flush():
            self.feed(item, "the last bin")
        self._pass_on(self.table.finish())
        self.consumer.finish()

    def _pass_on(self, batches: Iterable[Rows]) -> None:
        for batch in batches:
            for rows, labels in self.table.described(batch):
                self.rows_read += len(rows.values)
                self.consumer.take_rows(rows, labels, self.table.origins)
