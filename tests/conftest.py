import os
import re
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# The tests' tables are so small that waking Polars' other threads costs more than the work.
os.environ.setdefault("POLARS_MAX_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

WANTS = {
    "data": r"public data sets are absent",
    "oracles": r"not installed|on PATH|needs nfdump|could not import",
}
"""How a skip's reason says what it lacks. ODDFLOW_TEST_REQUIRE lists those of them that fail instead."""


def _failed_if_required(report):
    if report.skipped and isinstance(report.longrepr, tuple):
        reason = report.longrepr[2]
        for name in os.environ.get("ODDFLOW_TEST_REQUIRE", "").split():
            if re.search(WANTS[name], reason):
                report.outcome, report.longrepr = "failed", f"ODDFLOW_TEST_REQUIRE has {name}. {reason}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _failed_if_required((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _failed_if_required((yield))


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data sets, which are not part of the project."""
    folder = Path(os.environ.get("ODDFLOW_TEST_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not folder.is_dir():
        pytest.skip("the public data sets are absent: set ODDFLOW_TEST_DATA to their folder")
    return folder


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs `oddflow` in this process, in an empty folder."""
    from click.testing import CliRunner

    from oddflow._cli import main

    monkeypatch.chdir(tmp_path)
    return lambda *arguments, **options: CliRunner().invoke(main, list(map(str, arguments)), **options)
