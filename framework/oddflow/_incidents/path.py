"""The one path from verdicts to departures: calibrator, fusers, follower and policy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from oddflow._core.blame import blaming
from oddflow._core.contract.data import Chunk, Flags, Floats
from oddflow._core.contract.messages import Journal, StageError
from oddflow._core.contract.results import Incident
from oddflow._core.contract.scored import Calibrated, Scored
from oddflow._core.manifest import Manifest, StageSpec
from oddflow._core.snapshots import Entries, Saved, entry, split_key

_SLOTS = ("calibration", "following", "policy")


class EvidencePath:
    """Each of its three plugins has an entry in a checkpoint, which it keeps through any edit but `use`."""

    def __init__(self, manifest: Manifest, journal: Journal | None) -> None:
        def started(spec: StageSpec, voters: tuple[str, ...]) -> Any:
            plugin = spec.build(journal)
            with blaming(spec.key):
                plugin.start(manifest.setup(spec, voters))
            return plugin

        self._manifest = manifest
        self._plugins = {key: started(manifest.slots[key], manifest.voting_detectors) for key in _SLOTS}
        self.calibrator, self.follower, self.policy = self._plugins.values()
        self._fusers = [(spec, spec.inputs, started(spec, spec.inputs)) for spec in manifest.fusers]
        if manifest.fuser is not None and manifest.detectors:
            self._fusers.append(
                (manifest.fuser, manifest.deciding, started(manifest.fuser, manifest.deciding))
            )
        self.by_vote = manifest.fuser is None or manifest.fuser.build().by_vote
        self._needs_alarm = self.by_vote or bool(manifest.node_fuser and manifest.node_fuser.build().by_vote)

    def step(self, scored: Scored) -> Scored:
        """The same rows with their departures, for the tracker. The results get their evidence and band."""
        results = scored.results
        with blaming("calibration"):
            calibrated = self.calibrator.calibrate(scored)
            shapes = {np.shape(calibrated.evidence.get(name)) for name in scored.verdicts}
            if shapes != {scored.table.values.shape}:
                raise StageError("it must give each detector's evidence as rows by the table's columns.")
        results.evidence = evidence = self._weighed(calibrated.evidence, scored.table.values.shape)
        if self._needs_alarm:
            evidence[self._refused(scored, calibrated)] = 0
        if results.table is not None:
            results.rates, results.band = calibrated.values, calibrated.band
        with blaming("following"):
            given = self.follower.follow(scored, calibrated)
        with blaming("policy"):
            self.policy.observe(scored, calibrated)
            departures = {name: list(map(self.policy.weigh, updates)) for name, updates in given.items()}
        return attrs.evolve(scored, departures=departures)

    def save(self) -> Entries:
        return {key: entry(use=self._use(key), plugin=plugin) for key, plugin in self._plugins.items()}

    def load(
        self, entries: Entries, history: Chunk | None = None, incidents: Sequence[Incident] = ()
    ) -> None:
        """A plugin that has no entry takes up the stream from its latest rows and its open incidents."""
        new = {key for key in _SLOTS if key not in entries or Saved(entries[key])["use"] != self._use(key)}
        for key in self._plugins.keys() - new:
            Saved(entries[key]).into(self._plugins[key], "plugin")
        if "calibration" in new and history is not None:
            with blaming("calibration"):
                self.calibrator.fit(history)
        if "following" in new:
            with blaming("following"):
                self.follower.resume(incidents)

    def forget_edited(self, entries: Entries) -> None:
        kept = {split_key(key)[0] for key in entries}
        for spec in self._manifest.detectors:
            if spec.key not in kept:
                self.calibrator.forget(spec.name)

    def _refused(self, scored: Scored, calibrated: Calibrated) -> Flags:
        """The rows with no alarm, but for a lone forecaster's counters: it has scored readings, not rates."""
        said = scored.verdicts[self._manifest.voting_detectors[0]]
        if self._fusers or scored.nodes or (said.expected is None and said.band is None):
            return ~scored.results.alarm
        return np.logical_and(~scored.results.alarm[:, None], calibrated.values == scored.table.values)

    def _use(self, key: str) -> str:
        return self._manifest.slots[key].plugin.name

    def _weighed(self, evidence: Mapping[str, Floats], shape: tuple[int, ...]) -> Floats:
        if not self._fusers:
            return np.array(evidence[self._manifest.deciding[0]])
        evidence = dict(evidence)
        for spec, voters, fuser in self._fusers:
            if all(name in evidence for name in voters):  # Otherwise it has no part in the decision.
                with blaming(spec.key):
                    evidence[spec.name] = weighed = fuser.weigh({name: evidence[name] for name in voters})
                    if np.shape(weighed) != shape:
                        raise StageError(f"`weigh` gave evidence of shape {np.shape(weighed)}, not {shape}.")
        return weighed
