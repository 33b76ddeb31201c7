"""What the README and docs/ tell a newcomer to do."""

import fcntl
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from tests.support.daemon import http_get, wait_for
from tests.support.needs import ROOT, program

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture
def checkout(tmp_path_factory):
    """The project's files alone, as a newcomer has them."""
    folder = tmp_path_factory.mktemp("newcomer") / "pmud"
    names = subprocess.check_output([program("git"), "ls-files", "-co", "--exclude-standard"], cwd=ROOT, text=True)
    for name in filter(lambda name: (ROOT / name).exists(), names.splitlines()):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    return folder


@pytest.fixture
def default_ports():
    """Tests that use the default ports take turns, in whatever processes they run."""
    with open(Path(tempfile.gettempdir(), "pmud-test-ports.lock"), "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def serve(processes, command, folder):
    """Starts the built-in grid on its default ports, and gives a way to stop it."""
    with (folder / "log").open("w") as log:
        process = processes.start(command, cwd=folder, stderr=log, start_new_session=True)
    processes.stack.callback(lambda: process.poll() is None and os.killpg(process.pid, signal.SIGKILL))
    while "Hz" not in (folder / "log").read_text():
        assert process.poll() is None, (folder / "log").read_text()
        time.sleep(0.2)
    assert "127.0.0.1:4712" in (folder / "log").read_text()
    wait_for(lambda: http_get("http://127.0.0.1:9712/readyz")[0] == 200)


@pytest.mark.slow
def test_the_readmes_commands(default_ports, checkout, processes, shared):
    """`make test` is what runs this test."""
    start, *others = [
        shlex.split(line, comments=True) for block in blocks(PAGES[0], "sh") for line in block.splitlines()
    ]
    assert start == ["make", "run"] and ["make", "test"] in others
    for suffix in (".cfg", ".dat"):
        (checkout / f"fault{suffix}").symlink_to(shared / f"recordings/gen_60hz{suffix}")
    serve(processes, start, checkout)
    for command in others:
        if command != ["make", "test"]:
            subprocess.run(command, cwd=checkout, check=True, capture_output=True, timeout=300)
    assert (checkout / "report.html").exists() and (checkout / "fault.png").exists()


@pytest.mark.slow
def test_the_wheel_runs_outside_the_checkout_without_the_solver(default_ports, checkout, processes, tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--outdir", tmp_path, checkout], check=True, capture_output=True)
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    install = [tmp_path / "env/bin/pip", "install", "--quiet", "--no-compile", "--constraint", ROOT / "constraints.txt"]
    subprocess.run([*install, *tmp_path.glob("*.whl")], check=True)
    serve(processes, [tmp_path / "env/bin/pmud", "run"], tmp_path)
    assert "<canvas" in http_get("http://127.0.0.1:9712/")[1]
    refused = subprocess.run([tmp_path / "env/bin/pmud", "design", "a.toml"], capture_output=True, text=True)
    assert refused.returncode == 2 and "[design]" in refused.stderr


@pytest.mark.parametrize("index", range(2))
def test_the_library_examples_print_what_they_say(index, capsys):
    page = ROOT / "docs/library.md"
    exec(blocks(page, "python")[index], {})
    assert capsys.readouterr().out == blocks(page, "text")[index]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page == PAGES[0] or f"docs/{page.name}" in PAGES[0].read_text()
