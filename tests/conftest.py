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
    handler = signal.getsignal(signal.SIGTERM)
    yield Project(tmp_path, capsys)
    signal.signal(signal.SIGTERM, handler)
