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
import tomllib
from importlib import import_module
from pathlib import Path

import pytest
from typer.main import get_command

from pmud.cli import app
from tests.support.daemon import PMUD, http_get, pmud, wait_for
from tests.support.needs import ROOT, program

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands(page):
    return [shlex.split(line, comments=True) for block in blocks(page, "sh") for line in block.splitlines()]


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
def test_the_readmes_command_and_the_guides_first_examples(default_ports, checkout, processes, shared):
    """`make test` is what runs this test."""
    assert commands(PAGES[0]) == [["make", "run"], ["make", "test"]]
    for suffix in (".cfg", ".dat"):
        (checkout / f"fault{suffix}").symlink_to(shared / f"recordings/gen_60hz{suffix}")
    serve(processes, ["make", "run"], checkout)
    for page in ("pdc", "recordings", "protocol", "accuracy"):
        prompt, *shown = blocks(ROOT / f"docs/{page}.md", "console")[0].splitlines()
        name, *arguments = shlex.split(prompt.removeprefix("$ "))
        command, variables = [checkout / ".venv/bin" / name, *arguments], os.environ | {"COLUMNS": "120"}
        printed = subprocess.check_output(command, cwd=checkout, env=variables, stderr=subprocess.STDOUT, text=True)
        assert (shown[0][:20] if page == "pdc" else shown[-1]) in printed
    assert (checkout / "report.html").exists() and (checkout / "fault.png").exists()


@pytest.mark.slow
def test_the_tutorial(default_ports, processes):
    page = ROOT / "docs/tutorial.md"
    check, run, simulate, watch, comply = (arguments for _, *arguments in commands(page))
    checked, watched = blocks(page, "text")
    assert blocks(page, "toml")[0] in (ROOT / "config/bay.toml").read_text()
    assert pmud(*check, cwd=ROOT).stdout.startswith(checked)
    for arguments in (run, simulate):
        processes.start([*PMUD, *arguments], cwd=ROOT)
    frame = wait_for(lambda: watched.splitlines()[0] in (text := pmud(*watch).stdout) and text)

    def rows(text):
        found = re.findall(r"^ (\w+(?: \w+)?) +(-?[\d.]+) \S+(?: +(-?[\d.]+))?", text, re.MULTILINE)
        return {name: (float(value), float(angle or 0)) for name, value, angle in found}

    assert len(rows(watched)) == 7
    for name, shown in rows(watched).items():
        assert rows(frame)[name] == pytest.approx(shown, rel=1e-4, abs=0.02)
    assert "\nPASS" in pmud(*comply, cwd=ROOT).stdout


def test_the_tutorials_scales_follow_from_its_ratios():
    sums = re.findall(r"(\d+) / (\d+) . (\d+) . (\d+) = \*\*([\d.]+)", (ROOT / "docs/tutorial.md").read_text())
    circuits = tomllib.loads((ROOT / "config/bay.toml").read_text())["pmu"][0]["circuit"]
    for (volts, counts, stage, ratio, scale), circuit in zip(
        (map(float, each) for each in sums), circuits, strict=True
    ):
        assert circuit["scale"] == scale == round(volts / counts * stage * ratio, 5)


@pytest.mark.slow
def test_the_wheel_runs_outside_the_checkout_without_the_solver(default_ports, checkout, processes, tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--outdir", tmp_path, checkout], check=True, capture_output=True)
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    install = [tmp_path / "env/bin/pip", "install", "--quiet", "--no-compile", "--constraint", ROOT / "constraints.txt"]
    subprocess.run([*install, *tmp_path.glob("*.whl")], check=True)
    serve(processes, [tmp_path / "env/bin/pmud", "run"], tmp_path)
    assert "console.js" in http_get("http://127.0.0.1:9712/")[1]
    assert http_get("http://127.0.0.1:9712/features/quality/view.js")[0] == 200
    refused = subprocess.run([tmp_path / "env/bin/pmud", "design", "a.toml"], capture_output=True, text=True)
    assert refused.returncode == 2 and "[design]" in refused.stderr


@pytest.mark.parametrize("index", range(3))
def test_the_library_examples_print_what_they_say(index, capsys, shared, tmp_path, monkeypatch):
    page = ROOT / "docs/library.md"
    (tmp_path / "substation.pcap").symlink_to(shared / "frames/C37.118_1PMU_TCP.pcap")
    monkeypatch.chdir(tmp_path)
    exec(blocks(page, "python")[index], {})
    assert capsys.readouterr().out == blocks(page, "text")[index]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (name or page.name)
        assert target.exists(), name
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
    assert page == PAGES[0] or f"docs/{page.name}" in PAGES[0].read_text()


def test_the_functions_that_the_algorithms_page_names_exist():
    text = (ROOT / "docs/algorithm.md").read_text()
    names = re.findall(r"`([a-z_]+)\.([a-z_]+)`", text[text.index("## From the paper") : text.index("## Tones")])
    assert len(names) > 8
    for module, function in names:
        package = "design" if module in ("constraints", "solver") else "estimation.paper"
        assert callable(getattr(import_module(f"pmud.{package}.{module}"), function))


def test_every_option_has_its_help():
    parameters = [(name, each) for name, command in get_command(app).commands.items() for each in command.params]
    assert len(parameters) > 80 and [(name, each.name) for name, each in parameters if not each.help] == []
