import os
import subprocess
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

from tests.support.daemon import Daemon, Processes
from tests.support.needs import ROOT, need, program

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


@pytest.fixture
def namespace():
    """A network of the test's own: a veth pair, with both ends inside it."""
    name, ip = f"pmud-test-{os.getpid()}", program("ip")
    need(
        subprocess.run([ip, "netns", "add", name], capture_output=True).returncode == 0,
        "the right to make a network namespace",
    )
    try:
        for step in (
            "link add adc type veth peer name pmu",
            "address add 192.0.2.1/24 dev adc",
            "address add 2001:db8::1/64 dev adc nodad",
            *(f"link set {link} up" for link in ("lo", "adc", "pmu")),
        ):
            subprocess.run([ip, "-n", name, *step.split()], check=True)
        yield [ip, "netns", "exec", name]
    finally:
        subprocess.run([ip, "netns", "delete", name], check=True)
