"""Learning from stored data, so that a watch starts warm."""

from __future__ import annotations

import glob
from collections.abc import Sequence
from pathlib import Path

import attrs

from oddflow._core.contract.messages import InputError
from oddflow._core.manifest import SOURCE
from oddflow._input.inputs import Input
from oddflow._input.intake import recognised
from oddflow._service.arrivals import files_under, natural_order
from oddflow._service.service import Service


class Primer(Service):
    """A run with no sinks, whose state a watch then takes up, perhaps with another source."""

    priming = True

    def prime(self, locations: Sequence[str]) -> None:
        """It does nothing once a watch has used the state, so a service can always be started with it."""
        with self.session():
            if self.resumes:
                self.journal.notice(f"--prime is passed over, as {self.state} has a state already.")
                return
            inputs = [input for location in locations for input in _inputs(location)]
            self._fit_source_to(inputs[0])
            job = self.start(inputs)
            for input in inputs:
                if not self.stopping:
                    self.take(input)
        if not self.stopping:
            self.journal.notice(f"Primed with {job.rows_read:,} rows, {job.rows_scored:,} after the warm-up.")

    def _fit_source_to(self, stored: Input) -> None:
        """The manifest's `[source]` is for the live input. It serves stored files of its format too."""
        manifest = attrs.evolve(self.manifest, sinks=())
        tables = {key: table for key, table in manifest.document.items() if key != SOURCE}
        plain = attrs.evolve(manifest, source=None, document=tables)
        named = manifest.source and manifest.source.plugin.name
        try:
            same = named in (None, recognised(plain, stored))
        except InputError:
            same = True
        self.manifest = manifest if same else plain


def _inputs(location: str) -> list[Input]:
    path = Path(location)
    if path.is_dir():
        files = files_under(path)
    else:
        found = sorted(glob.glob(location), key=natural_order)  # noqa: PTH207, as it may be absolute.
        files = [path] if path.is_file() else list(map(Path, found))
    if not files:
        raise InputError(
            f"--prime {location}: there is no such file, or the folder has none. Check the path."
        )
    return [Input.at(file) for file in files]
