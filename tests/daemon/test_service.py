"""systemd, supervision, and the deployment files."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

from pmud.config.plan import load_plan
from pmud.config.storage import state_folder_advice
from pmud.daemon.terminal import status_line
from tests.support.daemon import PATIENCE_S, PMUD, pmu_table, pmud, sabotaged, wait_for
from tests.support.needs import ROOT, program
from tests.support.substation import block, two_pmus

DEPLOY = ROOT / "deploy"


def test_systemd_hears_of_readiness_the_watchdog_a_reload_and_the_stop(daemon, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0pmud-test-{os.getpid()}")
        systemd.settimeout(PATIENCE_S)

        def hear(word):
            return next(message for message in iter(lambda: systemd.recv(4096).decode(), "") if word in message)

        variables = {"NOTIFY_SOCKET": f"@pmud-test-{os.getpid()}", "WATCHDOG_USEC": "1500000", "JOURNAL_STREAM": "1:2"}
        daemon.start(env=os.environ | variables)
        hear("READY=1")
        assert daemon.pdc(5, 2).good() and hear("WATCHDOG=1") and hear("WATCHDOG=1") and "Hz" in hear("kV")
        daemon.reload()
        assert "MONOTONIC_USEC=" in hear("RELOADING=1") and hear("READY=1")
        daemon.process.terminate()
        assert hear("STOPPING=1") and daemon.process.wait(60) == 0
    assert all(line.startswith(("<6>", "<4>")) for line in daemon.log.splitlines())


@pytest.mark.slow
def test_pmud_reload_reports_what_the_daemon_did(daemon, tmp_path):
    control = ["--control", tmp_path / "control"]
    assert "Is pmud running" in (absent := pmud("reload", *control)).stderr and absent.returncode == 1
    daemon.start(arguments=control).process.kill()
    daemon.process.wait()
    daemon.start(arguments=control)
    assert (tmp_path / "control").stat().st_mode & 0o777 == 0o600
    daemon.configure([pmu_table(nominal_hz=55)])
    assert "pmu[0].nominal_hz" in (bad := pmud("reload", *control)).stderr and bad.returncode == 2
    assert daemon.metric("config_reload_failed") == 1
    with socket.create_server(("127.0.0.1", 0)) as taken:
        daemon.configure(streams=[daemon.stream(listen=f"127.0.0.1:{taken.getsockname()[1]}")])
        assert "in use" in (busy := pmud("reload", *control)).stderr and busy.returncode == 1
    daemon.configure(streams=[daemon.stream(idcode=2, change_notice_s=0)])
    assert "1 stream(s) change" in (good := pmud("reload", *control)).stderr and good.returncode == 0
    assert (daemon.metric("config_reloads_total"), daemon.metric("config_reload_failed")) == (1, 0)


def test_the_status_line_has_every_station_and_the_silent_ones_first(tmp_path):
    station = two_pmus(tmp_path).play(240, lambda n: [block(n)], lambda n: [block(n)] * (n < 120))
    line = status_line(station.runtime.state, station.now_ns)
    assert line == "SOUTH  no samples;  NORTH  60.7000 Hz  7.200 kV  0 PDC(s)"


def test_an_archive_that_the_service_cannot_write_gets_the_state_folder_named(monkeypatch, tmp_path):
    assert 'path = "/var/lib/pmud/archive"' in state_folder_advice(Path("/etc/pmud/archive"))
    monkeypatch.setenv("STATE_DIRECTORY", "/var/lib/pmud-north")
    assert state_folder_advice(tmp_path / "archive") is None
    monkeypatch.setattr(os, "access", lambda *_: False)
    assert 'path = "/var/lib/pmud-north/archive"' in state_folder_advice(tmp_path / "archive")


def test_a_crashed_work_loop_ends_the_process_with_a_failure(daemon):
    statement = (
        "from pmud.core.runtime import Runtime\nreal = Runtime.tick\n"
        "Runtime.tick = lambda *a: 1 / 0 if trip else real(*a)"
    )
    daemon.start(arguments=["--log-format", "json"], command=sabotaged(statement))
    daemon.process.send_signal(signal.SIGUSR2)
    assert daemon.process.wait(PATIENCE_S) == 1
    records = [json.loads(line) for line in daemon.log.splitlines()[:-1]]
    assert records[-1]["level"] == "critical" and "ZeroDivisionError" in records[-1]["message"]


def test_a_refused_clock_call_reads_as_unknown(daemon):
    statement = "from pmud.linux import adjtimex\nadjtimex._libc().adjtimex = lambda _: -1"
    frame = daemon.start(command=sabotaged(statement)).pdc(5, 2).good()[0]
    assert frame.pmus[0].stat & 0x21C0 == 0x21C0 and frame.stamp.quality == 15
    assert wait_for(lambda: daemon.metric("host_clock_state", state="unknown")) == 1


@pytest.mark.parametrize(("unit", "name"), [("pmud.service", "pmud.service"), ("pmud@.service", "pmud@north.service")])
def test_the_units_verify_and_are_confined(tmp_path, unit, name):
    text, analyze = (DEPLOY / "systemd" / unit).read_text(), program("systemd-analyze")
    (tmp_path / name).write_text(text.replace("/opt/pmud/bin", str(Path(sys.executable).parent)))
    shutil.copytree(DEPLOY / "systemd", tmp_path / "all" / f"{name}.d", ignore=shutil.ignore_patterns("*.service"))
    shutil.copy(tmp_path / name, tmp_path / "all")
    verified = subprocess.run(
        [analyze, "verify", "--recursive-errors=no", tmp_path / "all" / name], capture_output=True, text=True
    )
    assert (verified.returncode, verified.stderr) == (0, "")
    subprocess.run(
        [analyze, "security", "--offline=true", "--threshold=20", tmp_path / name], check=True, capture_output=True
    )


def test_the_drivers_of_usb_ports_are_loaded_before_the_unit_allows_them():
    text = (DEPLOY / "systemd/pmud.service").read_text()
    for device, driver in (("ttyACM", "cdc_acm"), ("ttyUSB", "usbserial")):
        assert f"DeviceAllow=char-{device}" in text
        assert len(re.findall(rf"^(?:Wants|After)=.*modprobe@{driver}\.service", text, re.MULTILINE)) == 2


def test_the_template_differs_from_the_unit_only_in_its_instance():
    unit, template = ((DEPLOY / "systemd" / name).read_text() for name in ("pmud.service", "pmud@.service"))
    assert re.sub(r"User=pmud-%i\n|[ -]%i", "", template.replace("%i.toml", "pmud.toml")) == unit


def test_the_kubernetes_fleet_is_valid_and_so_is_each_pods_configuration(tmp_path):
    documents = list(yaml.safe_load_all((DEPLOY / "kubernetes/fleet.yaml").read_text()))
    for document in documents:
        kubernetes_validate.validate(document, kubernetes_validate.latest_version(), strict=True)
    files, fleet = documents[0]["data"], next(each for each in documents if each["kind"] == "StatefulSet")
    plans = {}
    for name in ["site", *(f"pmud-{pod}" for pod in range(fleet["spec"]["replicas"]))]:
        (tmp_path / "a.toml").write_text(files[f"{name}.toml"])
        plans[name] = load_plan(tmp_path / "a.toml").settings
    merged = [(str(each.address), each.idcode) for each in plans.pop("site").device]
    assert merged == [
        (f"{pod}.pmud:{each.stream[0].listen.port}", each.stream[0].idcode) for pod, each in plans.items()
    ]


def test_compose_mounts_what_exists_and_its_adc_command_runs(daemon, processes):
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    mounts = [mount.split(":")[0] for service in services.values() for mount in service.get("volumes", ())]
    assert all((DEPLOY / mount).exists() for mount in mounts if mount.startswith("."))
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.bind(("127.0.0.1", daemon.adc_port))
        link.settimeout(PATIENCE_S)
        processes.simulate(
            *services["adc"]["command"].replace("pmud:48001", f"localhost:{daemon.adc_port}").split()[1:]
        )
        assert link.recv(65536).startswith(b"PMUS")


@pytest.mark.slow
def test_only_a_start_that_compiles_says_so(daemon, processes, tmp_path):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "empty"), "PMUD_LOG_FORMAT": "json"}
    command = [*PMUD, "run", daemon.configure()]
    cold = processes.start(command, env=variables, stderr=subprocess.PIPE, start_new_session=True)
    first_line = cold.stderr.readline()
    os.killpg(cold.pid, signal.SIGKILL)
    assert json.loads(first_line)["message"].startswith("compiling")
    subprocess.run([sys.executable, "-m", "pmud.daemon.compiling"], check=True)
    assert "compiling" not in daemon.start().log


@pytest.mark.slow
def test_an_image_starts_warm_even_when_read_only_but_never_with_another_processors_code(tmp_path):
    script = "from pmud.adc import sv_pattern as own; own.warm_up(); print(sum(own._scan.stats.cache_hits.values()))"

    def is_loaded(cache, **variables):
        variables = os.environ | variables | {"NUMBA_CACHE_DIR": str(tmp_path / cache)}
        return int(subprocess.check_output([sys.executable, "-c", script], env=variables)) == 1

    (tmp_path / "volume").mkdir()
    image = {"PMUD_COMPILED": str(tmp_path / "image")}
    assert not is_loaded("image") and is_loaded("volume", **image) and is_loaded("no such folder", **image)
    assert [is_loaded("volume", NUMBA_CPU_NAME="generic", **image) for _ in range(2)] == [False, True]
    assert "pmud.daemon.compiling" in (ROOT / "Dockerfile").read_text()
