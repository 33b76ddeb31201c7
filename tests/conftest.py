import os
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

from tests.support.daemon import Daemon, Processes
from tests.support.needs import ROOT, need

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
os.environ["OPENBLAS_NUM_THREADS"] = "1"


@pytest.fixture(scope="session")
def shared():
    """Real recordings and frames. They belong to others, so they are not in the repository."""
    folder = ROOT.parent / "shared" / "data"
    need(folder.is_dir(), "the field data in ../shared/data")
    return folder


@pytest.fixture
def processes():
    with ExitStack() as stack:
        yield Processes(stack)


@pytest.fixture
def daemon(processes, tmp_path):
    return Daemon(processes, tmp_path)
