"""The plugin under test: found, given its parameters, and given the extractors whose channels it needs."""

from __future__ import annotations

import re
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import attrs

from oddflow._core.contract.messages import ManifestError, OddflowError, suggest
from oddflow._core.manifest import Manifest, StageSpec
from oddflow._core.manifest.checking import stage_spec
from oddflow._core.parameters import fields_of
from oddflow._core.registry import kind_of, load_local
from oddflow._input.manifests.loading import load_manifest
from oddflow.testing._samples import COLUMNS


@attrs.frozen
class Subject:
    name: str
    spec: StageSpec
    table: Mapping[str, Any]
    """Its table in a manifest."""
    folder: Path
    """For scratch files."""
    manifest: Manifest
    """An empty one, for its settings."""
    input: Path | None = None
    """A source's sample, if its class or the caller gave one."""
    upstream: tuple[Subject, ...] = ()
    """The chain of extractors that it reads, in running order."""

    @property
    def kind(self) -> str:
        return self.spec.plugin.kind

    @property
    def longest_window(self) -> int:
        """Its largest whole-number parameter, which may be a count of rows."""
        component = self.spec.build()
        values = [getattr(component, field.name) for field in fields_of(type(component))]
        return max([0, *(value for value in values if isinstance(value, int))])


@contextmanager
def subjects(plugin: type | str, parameters: Mapping[str, Any]) -> Iterator[list[Subject]]:
    """The plugins that `plugin` names: more than one only if several kinds share a name."""
    manifest = load_manifest({})
    name = plugin if isinstance(plugin, str) else getattr(plugin, "__name__", type(plugin).__name__)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="oddflow-check-")))
        found = []
        for cls in _classes(plugin, manifest):
            given = dict(parameters)
            # Sample incidents must never reach a real service through a sink's default address.
            posts = kind_of(cls) == "sink" and any(field.alias == "url" for field in fields_of(cls))
            if posts and not any(key.startswith("url") for key in given):
                given["url"] = stack.enter_context(_receiver())
            subject = _configured(name, cls, given, manifest, folder)
            found.append(attrs.evolve(subject, upstream=_upstream(subject, manifest)))
        yield found


def _classes(plugin: Any, manifest: Manifest) -> list[Any]:
    if isinstance(plugin, str):
        if local := re.fullmatch(r"(.+\.py):(\w+)", plugin):
            plugin = load_local(Path(local[1]).absolute(), local[2])
        elif plugin.endswith(".py"):
            raise ManifestError(f"{plugin}: name the class too, as in {plugin}:MyClass.")
        else:
            return _installed(plugin, manifest)
    if kind_of(plugin) == "unknown":
        raise ManifestError(
            f"{plugin!r} is not a plugin's class. Give a subclass of oddflow.Source, Extractor, Detector, "
            "Calibrator, Fuser, Follower, Policy, Tracker or Sink."
        )
    return [plugin]


def _installed(name: str, manifest: Manifest) -> list[Any]:
    registry = manifest.registry
    kinds = dict.fromkeys(plugin.kind for plugin in registry.plugins(name))
    if list(kinds) == ["preset"]:
        raise ManifestError(f"{name!r} is a preset, not a plugin. Use `oddflow validate {name}`.")
    if not kinds:
        hint = suggest(name, {plugin.name for plugin in registry.plugins() if plugin.kind != "preset"})
        raise ManifestError(
            f"No plugin named {name!r} is installed; {hint} Install it with pip, or give FILE.py:CLASS."
        )
    wanted = [kind for kind in kinds if kind not in ("preset", "unknown")] or ["unknown"]
    return [registry.find(kind, name).target for kind in wanted]


def _configured(name: str, cls: Any, given: Mapping[str, Any], manifest: Manifest, folder: Path) -> Subject:
    kind, own = kind_of(cls), Path(tempfile.mkdtemp(dir=folder))
    table = {**cls.for_checks(own, COLUMNS), **given, "use": cls}
    sample = table.pop("input", None)
    if sample is not None and kind != "source":
        raise ManifestError(f"{name}: only a source takes a sample input, and this is among the {kind}s.")
    try:
        spec = stage_spec(manifest, kind, name, name, table)
    except ManifestError as error:
        text = str(error).removeprefix(f"{manifest.name}: ")
        remedy = " Pass it (--set KEY=VALUE), or return it from the class's `for_checks`."
        raise ManifestError(text + remedy * ("is required" in text)) from error
    return Subject(name, spec, table, own, manifest, None if sample is None else Path(sample))


def _upstream(subject: Subject, manifest: Manifest) -> tuple[Subject, ...]:
    """The shortest chain of installed extractors that gives the channels it needs."""
    needs = set(getattr(subject.spec.build(), "needs", ()))
    if not needs:
        return ()
    givers = []
    for plugin in manifest.registry.usable("extractor"):
        if plugin.target.takes == "rows":
            try:
                giver = _configured(plugin.name, plugin.target, {}, manifest, subject.folder)
            except OddflowError:
                continue
            built = giver.spec.build()
            givers.append((giver, set(built.needs), set(built.channels)))
    chains: list[tuple[tuple[Subject, ...], set[str]]] = [((), set())]
    for chain, carried in chains:  # It grows as it is read: a breadth-first search.
        if needs <= carried:
            return chain
        for giver, wanted, given in givers:
            if wanted <= carried and all(given != known for _, known in chains):
                chains.append(((*chain, giver), given))
    raise ManifestError(
        f"{subject.name}: it needs the channels {', '.join(sorted(needs))}, and no installed extractor of "
        "rows gives them. Install one that names them in its `channels`."
    )


@contextmanager
def _receiver() -> Iterator[str]:
    """Somewhere harmless for a sink to post to: a loopback server that accepts all and keeps nothing."""
    from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

    class Accepting(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            self.send_response(200)
            self.send_header("Content-Length", "0")
            self.end_headers()

        do_PUT = do_GET = do_POST

        def log_message(self, format: str, *args: Any) -> None: ...

    with ThreadingHTTPServer(("127.0.0.1", 0), Accepting) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
