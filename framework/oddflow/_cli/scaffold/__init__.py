"""The package that `oddflow new` writes, filled in from the templates beside this file."""

from __future__ import annotations

import importlib.util
import keyword
import re
import shutil
from pathlib import Path
from string import Template

import numpy as np

from oddflow._core.contract.messages import InputError
from oddflow._core.manifest import SOURCE
from oddflow._core.registry import Registry

_TEMPLATES = Path(__file__).parent / "templates"
TEMPLATE_KINDS = sorted(path.name for path in _TEMPLATES.iterdir() if path.is_dir())
_NAME = re.compile(r"[a-z][a-z0-9]*([-_][a-z0-9]+)*")


def create_package(parent: Path, name: str, kind: str) -> list[Path]:
    """Write the folder `name` in `parent`, and give the paths of its files."""
    folder, module = parent / name, name.replace("-", "_")
    title = module.title().replace("_", "")
    _check_name(name, module, title)
    if folder.exists() or folder.is_symlink():
        raise InputError(f"{folder}: it exists already. Choose another name, or move it away.")
    _check_free(name, module)

    steps = "\n".join(first_steps(name, kind, folder="."))
    words = {"name": name, "module": module, "Class": title, "kind": kind, "steps": steps}
    templates = {
        f"src/{module}/__init__.py": f"{kind}/plugin.py",
        "manifest.toml": f"{kind}/manifest.toml",
        f"tests/test_{module}.py": f"{kind}/test.py",
        "pyproject.toml": "pyproject.toml",
        "README.md": "README.md",
    }
    files = {
        path: Template((_TEMPLATES / f"{template}.in").read_text("utf-8")).substitute(words)
        for path, template in templates.items()
    }
    if kind == "source":
        files["sample.log"] = _sample_log()
    try:
        folder.mkdir()
    except OSError as error:
        raise InputError(f"{folder}: cannot be created ({error.strerror}).") from error
    try:
        for path, text in files.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_text(text, "utf-8")
    except OSError as error:
        shutil.rmtree(folder, ignore_errors=True)
        raise InputError(f"{folder}: cannot be written ({error.strerror}).") from error
    return [folder / path for path in files]


def first_steps(name: str, kind: str, folder: str) -> list[str]:
    """The commands that install, check and run a new package, which is at `folder`."""
    data = f"{folder}/sample.log" if kind == "source" else "--set source.use=simulator"
    return [
        f"pip install -e {folder}",
        f"oddflow check {name}",
        f"oddflow run {data} -m {folder}/manifest.toml",
    ]


def _check_name(name: str, module: str, title: str) -> None:
    if not _NAME.fullmatch(name) or len(name) > 64:
        raise InputError(
            f"{name!r} cannot name a plugin. Use up to 64 lower-case letters, digits and single hyphens, "
            "starting with a letter, as in my-detector."
        )
    if keyword.iskeyword(module) or keyword.iskeyword(title) or name in (SOURCE, "test", "tests"):
        raise InputError(f"{name!r} is a reserved word. Choose another name, such as my-{name}.")


def _check_free(name: str, module: str) -> None:
    from importlib import metadata

    if plugins := Registry().plugins(name):
        taken = f"a {'preset' if plugins[0].kind == 'preset' else 'plugin'} of {plugins[0].distribution}"
    elif any(metadata.distributions(name=name)):
        taken = "an installed package"
    elif importlib.util.find_spec(module) is not None:
        taken = "a Python module"
    else:
        return
    raise InputError(f"{name!r} is already the name of {taken}. Choose another, such as my-{name}.")


def _sample_log() -> str:
    """Two days in the example source's format, with one burst of errors."""
    values = np.random.default_rng(0).poisson((900, 400, 20), (576, 3))
    values[500:503, 2] *= 30
    times = np.datetime64("2024-01-01T00:00:00") + np.timedelta64(5, "m") * np.arange(len(values))
    return "".join(
        f"{time}Z requests={requests} sessions={sessions} errors={errors}\n"
        for time, (requests, sessions, errors) in zip(times, values, strict=True)
    )
