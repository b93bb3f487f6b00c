import os
import signal

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Tests run side by side.

import pytest
from hypothesis import HealthCheck, settings
from support import Project

from hpcdual.operators.multipole.costs import BUILDING
from hpcdual.parallel.job import Job

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="add the longer tests, and let no test skip")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--thorough"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("thorough")])
        items[:] = [item for item in items if not item.get_closest_marker("thorough")]


def fail_if_skipped(config, report):
    if report.skipped and config.getoption("--thorough") and not hasattr(report, "wasxfail"):
        report.outcome = "failed"
        report.longrepr = f"--thorough allows no skip. {report.longrepr[-1]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return fail_if_skipped(item.config, (yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return fail_if_skipped(collector.config, (yield))


@pytest.fixture
def job():
    with Job().running() as running:
        yield running


@pytest.fixture
def always_fast(monkeypatch):
    """Expansions also for problems so small that direct sums would be cheaper."""
    for dim in BUILDING:
        monkeypatch.setitem(BUILDING, dim, 0)


@pytest.fixture
def project(tmp_path, capsys):
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}
    yield Project(tmp_path, capsys)
    for number, handler in handlers.items():
        signal.signal(number, handler)
