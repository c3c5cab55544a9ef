"""Compiled kernels are kept between runs, and never outlive anything that they were made from."""

import importlib
import logging
import sys

import numba
import pytest

from oddflow._numerics import compile as compiling

FILES = {
    "__init__": "",
    "outer": """
import oddflow
import stranger.constants
from stranger.inner import inner, stub

@oddflow.compiled
def outer(pair):
    return inner() + stranger.constants.OFFSET + pair.first + stub()

def unused():
    return "unused"
""",
    "inner": """
import oddflow
from numba.extending import overload
from stranger.constants import TABLE

@oddflow.compiled(fastmath={"reassoc", "contract"})
def inner():
    return TABLE[1500] + 1

def stub(): ...

@overload(stub)
def body():
    return lambda: 10_000
""",
    "constants": """
import collections
import numpy
OFFSET, OTHER = 10, 7
TABLE = numpy.zeros(3000, int)
TABLE[1500] = 100
Pair = collections.namedtuple("Pair", "first second")
""",
}


class Package:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        for name, text in FILES.items():
            (folder / f"{name}.py").write_text(text)

    def edit(self, name, old, new):
        path = self.folder / f"{name}.py"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def run(self):
        """The result as a new process would get it, and whether it was compiled."""
        self.forget()
        outer = importlib.import_module("stranger.outer").outer
        return outer(sys.modules["stranger.constants"].Pair(1000, 2000)), bool(outer.stats.cache_misses)

    def forget(self):
        for name in [name for name in sys.modules if name.partition(".")[0] == "stranger"]:
            del sys.modules[name]


@pytest.fixture
def package(tmp_path, monkeypatch):
    if numba.config.DISABLE_JIT:
        pytest.skip("nothing is compiled")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    package = Package(tmp_path / "stranger")
    monkeypatch.syspath_prepend(tmp_path)
    yield package
    package.forget()


def test_a_kernel_is_compiled_again_when_what_it_reaches_changes_and_only_then(package, tmp_path):
    assert package.run() == (11_111, True)
    package.edit("outer", '"unused"', '"changed"')
    package.edit("inner", "import oddflow", "# Every line moves down.\nimport oddflow")
    package.edit("constants", "10, 7", "10, 8")
    assert package.run() == (11_111, False)
    for name, old, new, result in [
        ("inner", "+ 1", "+ 2", 11_112),
        ("constants", "10, 8", "20, 8", 11_122),
        ("constants", "= 100", "= 200", 11_222),
        ("constants", "first second", "second first", 12_222),
        ("inner", "10_000", "20_000", 22_222),
    ]:
        package.edit(name, old, new)
        assert package.run() == (result, True)
    assert len(list(tmp_path.rglob("*.nbc"))) == 2


def test_a_damaged_cache_is_made_again(package, tmp_path):
    package.run()
    for damage in (lambda content: b"", lambda content: content[:2000] + b"damage" + content[2006:]):
        for path in tmp_path.rglob("*.nbc"):
            path.write_bytes(damage(path.read_bytes()))
        assert package.run() == (11_111, True)
        assert package.run() == (11_111, False)


def test_with_nowhere_to_write_it_says_how_to_keep_the_cache(package, monkeypatch, caplog):
    def refuse(locator):
        raise PermissionError

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)
    monkeypatch.setattr(logging.getLogger("oddflow"), "propagate", True)
    compiling._say_once.cache_clear()
    assert package.run() == (11_111, True)
    assert caplog.text.count("Set NUMBA_CACHE_DIR") == 1
