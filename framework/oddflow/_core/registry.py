"""Discovery: which plugins are installed, and why a broken one is broken."""

from __future__ import annotations

import hashlib
import importlib.util
import json
import os
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import attrs
import pluggy

from oddflow._core.contract import hooks as hook_specs
from oddflow._core.contract.component import API_VERSION, Component
from oddflow._core.contract.kinds import KINDS, plural
from oddflow._core.contract.messages import ManifestError, suggest

GROUP = "oddflow"


@attrs.frozen
class Plugin:
    name: str
    kind: str
    """One of `KINDS`, `preset`, or `unknown` if it could not be loaded."""
    target: Any = None
    """The class, or a preset's path."""
    distribution: str = ""
    version: str = ""
    status: str = "ok"
    """`ok`, `broken` or `disabled`."""
    reason: str = ""


def installed_entry_points() -> list[Any]:
    """The one use of `entrypoints`, so that it can be replaced."""
    import entrypoints

    return list(entrypoints.get_group_all(GROUP))


class Registry:
    """The installed plugins. A class is imported only when its name is asked for.

    `disabled` holds names, `DISTRIBUTION:NAME` pairs and whole distributions; `ODDFLOW_DISABLE` adds more.
    """

    def __init__(self, disabled: Iterable[str] = ()) -> None:
        words = (*disabled, *os.environ.get("ODDFLOW_DISABLE", "").split(","))
        self._disabled = {word.strip() for word in words} - {""}
        self._unloaded = installed_entry_points()
        self._loaded: list[Plugin] = []
        self._defaults: dict[str, dict[tuple[str, ...], str]] = {}
        """By kind: each set of names that has been declared, with the distribution that did."""
        self._manager = pluggy.PluginManager(GROUP)
        self._manager.add_hookspecs(hook_specs)

    def plugins(self, name: str | None = None, kind: str | None = None) -> list[Plugin]:
        """All plugins and presets, or those with one name, or those of one kind."""
        self._load_where(lambda entry: name in (None, entry.name) and _may_be(entry, kind))
        found = [
            plugin for plugin in self._loaded if name in (None, plugin.name) and kind in (None, plugin.kind)
        ]
        return sorted((_unless_clashing(plugin, found) for plugin in found), key=lambda plugin: plugin.name)

    def usable(self, kind: str) -> list[Plugin]:
        return [plugin for plugin in self.plugins(kind=kind) if plugin.status == "ok"]

    def defaults(self, kind: str) -> tuple[str, ...]:
        """The names that the hook `oddflow_defaults` gives for this kind."""
        self._load_where(lambda entry: False)
        declared = self._defaults.get(kind, {(): ""})
        enabled = [names for names in declared if not self._disabled.issuperset(names)]
        if len(enabled) > 1:
            rivals = " and ".join(sorted(declared[names] for names in enabled))
            raise ManifestError(
                f"{rivals} declare different default {plural(kind)}. Uninstall one, or put "
                f"disable = {json.dumps(enabled[0])} in the manifest."
            )
        return next(iter(enabled or declared))

    def default(self, kind: str) -> str:
        if not (names := self.defaults(kind)):
            raise ManifestError(f"no installed package declares a default {kind}. Name one with `use`.")
        return names[0]

    def find(self, kind: str, name: str) -> Plugin:
        """The working plugin of this kind and name, or a `ManifestError` that says why there is none."""
        named = self.plugins(name)
        candidates = [plugin for plugin in named if plugin.kind in (kind, "unknown")]
        for plugin in candidates:
            if plugin.status == "ok":
                return plugin
        if candidates:
            plugin = min(candidates, key=lambda plugin: plugin.status)
            raise ManifestError(f"the plugin {name!r} is {plugin.status}: {plugin.reason}")
        if kind != "preset" and (others := [plugin.kind for plugin in named if plugin.kind != "preset"]):
            raise ManifestError(f"{name!r} is among the {plural(others[0])}, not the {plural(kind)}.")
        hint = suggest(name, {plugin.name for plugin in self.plugins(kind=kind)})
        raise ManifestError(
            f"no {kind} named {name!r} is installed; {hint} If it is another package's, install that."
        )

    def _load_where(self, wanted: Callable[[Any], bool]) -> None:
        # A module can register any name, so every module is loaded.
        entries = [entry for entry in self._unloaded if not entry.object_name or wanted(entry)]
        self._unloaded = [entry for entry in self._unloaded if entry not in entries]
        for entry in entries:
            self._loaded.extend(self._load(entry))

    def _load(self, entry: Any) -> Iterator[Plugin]:
        distribution = entry.distro.name.replace("_", "-") if entry.distro else ""
        version = (entry.distro.version or "") if entry.distro else ""
        origin = Plugin(entry.name, "unknown", None, distribution, version)
        if self._is_disabled(origin):
            yield _disabled(origin)
            return
        try:
            loaded = entry.load()
            is_class = isinstance(loaded, type)
            offers = [_as_offer(entry, loaded)] if is_class else self._offers(loaded, distribution)
        except (Exception, SystemExit) as error:
            reason = f"it failed to load ({_describe(error)}). Repair or uninstall {distribution}."
            yield attrs.evolve(origin, status="broken", reason=reason)
            return
        for kind, name, target in (offer for offer in offers if not self._has(*offer)):
            plugin = attrs.evolve(origin, name=name, kind=kind, target=target)
            yield _disabled(plugin) if self._is_disabled(plugin) else checked(plugin)

    def _offers(self, provider: Any, distribution: str) -> list[tuple[str, str, Any]]:
        if self._manager.is_registered(provider):
            return []
        self._manager.register(provider, str(id(provider)))
        try:
            self._manager.check_pending()
            offers = [
                (kind, offered, target)
                for kind in (*KINDS, "preset")
                for answer in getattr(self._manager.hook, f"oddflow_{plural(kind)}")()
                for offered, target in answer.items()
            ]
            defaults = [pair for answer in self._manager.hook.oddflow_defaults() for pair in answer.items()]
        finally:
            # One provider at a time, so that a fault is put down to the one that has it.
            self._manager.unregister(provider)
        for kind, names in defaults:
            declared = (names,) if isinstance(names, str) else tuple(names)
            self._defaults.setdefault(kind, {})[declared] = distribution
        if not (offers or defaults):
            raise TypeError("the entry point names neither a plugin class nor a module with oddflow's hooks")
        return offers

    def _has(self, kind: str, name: str, target: Any) -> bool:
        return any(
            (plugin.kind, plugin.name, plugin.target) == (kind, name, target) for plugin in self._loaded
        )

    def _is_disabled(self, plugin: Plugin) -> bool:
        return bool(
            self._disabled & {plugin.name, plugin.distribution, f"{plugin.distribution}:{plugin.name}"}
        )


def plugin(kind: str, name: str) -> Any:
    """The class of an installed plugin, to subclass or to use in another: `plugin("source", "flows")`.

    Rely only on its parameters and on the methods of its kind.
    """
    return Registry().find(kind, name).target


def kind_of(target: Any) -> str:
    kinds = (kind for kind, base in KINDS.items() if isinstance(target, type) and issubclass(target, base))
    return next(kinds, "unknown")


def checked(plugin: Plugin) -> Plugin:
    """The plugin, marked as broken if its class cannot serve as its kind."""
    if plugin.kind == "preset":
        return plugin
    if kind_of(plugin.target) != plugin.kind or plugin.kind == "unknown":
        reason = f"it is not a subclass of oddflow.{plugin.kind.title()}."
    elif (version := plugin.target.api_version) != API_VERSION:
        reason = f"it targets API version {version}, and this oddflow has {API_VERSION}. Upgrade one of them."
    else:
        try:
            attrs.resolve_types(plugin.target)
        except Exception as error:
            reason = f"a parameter's type cannot be resolved ({_describe(error)})."
        else:
            return plugin
    return attrs.evolve(plugin, status="broken", reason=reason)


def load_local(path: Path, class_name: str) -> type[Component]:
    """Run a Python file and take a class from it."""
    try:
        text = path.read_bytes()
    except OSError as error:
        raise ManifestError(f"{path} cannot be read ({error.strerror}).") from error
    name = "oddflow_local_" + hashlib.sha256(bytes(path.resolve()) + text).hexdigest()[:16]
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        try:
            # From the text itself: cached bytecode misses an edit made within the same second.
            exec(compile(text, str(path), "exec", dont_inherit=True), vars(module))
        except (Exception, SystemExit) as error:
            del sys.modules[name]
            lines = [
                at.lineno for at in traceback.extract_tb(error.__traceback__) if at.filename == str(path)
            ]
            place = f"{path}, line {lines[-1]}" if lines else str(path)
            raise ManifestError(f"{place}: it failed to load ({_describe(error)}).") from error
    members = vars(sys.modules[name])
    if class_name not in members:
        classes = [key for key, value in members.items() if getattr(value, "__module__", None) == name]
        raise ManifestError(f"{path} has no class {class_name!r}; {suggest(class_name, classes)}")
    return members[class_name]


def _may_be(entry: Any, kind: str | None) -> bool:
    """False only if the entry point says, in brackets, that it is of another kind."""
    declared = KINDS.keys() & (entry.extras or ())
    return kind is None or not declared or kind in declared


def _as_offer(entry: Any, target: type) -> tuple[str, str, Any]:
    """What its kind's hook would say of a class that an entry point names."""
    if (kind := kind_of(target)) == "unknown":
        raise TypeError(f"{target.__name__} subclasses none of oddflow's {', '.join(map(str.title, KINDS))}")
    if not _may_be(entry, kind):
        raise TypeError(f"{target.__name__} is among the {plural(kind)}, but its entry point says otherwise")
    return kind, entry.name, target


def _unless_clashing(plugin: Plugin, others: list[Plugin]) -> Plugin:
    rivals = [
        other.distribution
        for other in others
        if (other.name, other.kind, other.status) == (plugin.name, plugin.kind, "ok")
    ]
    if plugin.status != "ok" or len(rivals) == 1:
        return plugin
    reason = (
        f"the name clashes between {' and '.join(sorted(rivals))}. Uninstall one, or put "
        f'disable = ["{max(rivals)}:{plugin.name}"] in the manifest.'
    )
    return attrs.evolve(plugin, status="broken", reason=reason)


def _disabled(plugin: Plugin) -> Plugin:
    return attrs.evolve(plugin, status="disabled", reason="`disable` or ODDFLOW_DISABLE names it.")


def _describe(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())
