"""Writes docs/reference.md from the built-in plugins' classes: `python -m tests.reference`."""

import re
from pathlib import Path

from oddflow._cli.plugins import describe, describe_field
from oddflow._core.contract.kinds import KINDS, plural
from oddflow._core.manifest import Nodes, Settings
from oddflow._core.parameters import fields_of
from oddflow._core.registry import Registry
from oddflow._input.manifests.rules import Rule
from oddflow._input.manifests.sources import SourceKeys

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
OPENING = """\
# Reference

The keys of a [manifest](manifests.md) and the parameters of every built-in plugin. `oddflow plugins NAME`
shows the same for any installed plugin. `python -m tests.reference` generates this page from the classes."""


def reference():
    built_in = [describe(plugin) for plugin in Registry().plugins() if plugin.distribution == "oddflow"]
    kinds = {kind: [one for one in built_in if one["kind"] == kind] for kind in (*KINDS, "preset")}
    presets = kinds.pop("preset")
    index = [
        (plural(kind).title(), ", ".join(f"[{one['name']}](#{one['name']})" for one in plugins))
        for kind, plugins in kinds.items()
    ]
    parts = [OPENING, table(("Kind", "Plugins"), index)]
    tables = {"at the top of a manifest": Settings, "of `[nodes]`": Nodes, "of `[rules.NAME]`": Rule}
    tables["of `[sources.NAME]`"] = SourceKeys
    for place, cls in tables.items():
        parts += [f"## Keys {place}", parameters(map(describe_field, fields_of(cls)))]
    for kind, plugins in kinds.items():
        parts.append(f"## {plural(kind).title()}")
        for one in plugins:
            facts = " ".join(f"{fact.capitalize()}: {value}." for fact, value in one["contract"].items())
            parts += [f"### {one['name']}", escaped(one["description"]), facts]
            parts.append(parameters(one["parameters"]) if one["parameters"] else "")
    rows = [(f"`{one['name']}`", escaped(one["summary"])) for one in presets]
    parts += ["## Presets", "`oddflow init NAME` prints one.", table(("Preset", "What it is for"), rows)]
    return "\n\n".join(filter(None, parts)) + "\n"


def parameters(fields):
    def default(text):
        return text if text in ("required", "unset") else f"`{text}`"

    rows = [
        (f"`{one['name']}`", default(one["default"]), one["type"], escaped(one["help"])) for one in fields
    ]
    return table(("Key", "Default", "Type", "Meaning"), rows)


def table(header, rows):
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def escaped(text):
    """Stars and angle brackets stay text. Indented lines and `code` are left as they are."""
    return re.sub(r"(?m)(^    .*|`[^`]*`)|[*<]", lambda match: match[1] or "\\" + match[0], text)


if __name__ == "__main__":
    PAGE.write_text(reference(), "utf-8")
