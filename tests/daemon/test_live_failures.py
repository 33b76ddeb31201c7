"""The real daemon, when its sockets, its log, its cache or its own code fail."""

import fcntl
import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress

import pytest

from pmud.c37118 import ConfigFrame
from tests.support.daemon import PMUD, is_good, pmu_table, sabotaged, wait_for
from tests.support.ports import free_port

SYNCHRONISED_HOST = (
    "from pmud.linux import adjtimex\nadjtimex.read_kernel_clock = lambda: adjtimex.KernelClock('synchronised', 0.002)"
)


def test_a_wrong_clock_shows_in_the_frames_the_log_readyz_and_the_metrics(daemon, processes):
    daemon.start([pmu_table(daemon.udp_source())], command=sabotaged(SYNCHRONISED_HOST))
    tai = "real, time.time = time.time, lambda: real() + 37"
    processes.start([*sabotaged(tai), "simulate", "--udp", daemon.adc, "--duration", 120])
    assert all(frame.pmus[0].stat & 0x2000 for frame in daemon.pdc(5, 2).good(60))
    wait_for(lambda: "counts TAI" in daemon.log and "counts TAI" in daemon.get("/readyz")[1])
    assert daemon.metric("condition", condition="time_refuted", station="NORTH") == 1


def test_udp_pdcs_that_vanish_leave_the_stream_listening(daemon):
    daemon.start(streams=[daemon.stream(transport="udp")])
    for _ in range(3):
        pdc = daemon.pdc(5, 2, kind=socket.SOCK_DGRAM)
        assert pdc.good(3)
        pdc.link.close()
        wait_for(lambda: daemon.metric("clients") == 0)


@pytest.mark.slow
def test_an_interface_may_be_missing_flap_and_be_made_again(namespace, daemon, processes):
    def ip(*steps):
        for step in steps:
            subprocess.run([*namespace, "ip", *step.split()], check=True)

    def wait_until(is_valid):
        """The other PMU is served all along."""
        for line in watcher.stdout:
            on_ethernet, other = json.loads(line)["pmus"]
            served.append(other["valid"])
            if on_ethernet["valid"] == is_valid:
                return
        pytest.fail("the frames have ended")

    source = {"type": "ethernet", "interface": "late", "format": "sv", "sample_rate": 960}
    pmus = [pmu_table(source, circuit=[{"name": "V", "channels": [4, 5, 6]}]), pmu_table(None, "SOUTH", 2)]
    daemon.start(pmus, command=[*namespace, *PMUD])
    wait_for(lambda: "cannot open raw Ethernet on late" in daemon.log)
    watch = ["watch", f"127.0.0.1:{daemon.port}", "--json", "--count", 9000, "--timeout", 60]
    watcher, served = processes.start([*namespace, *PMUD, *watch], stdout=subprocess.PIPE), []
    for _ in range(2):
        ip("link add unit type veth peer name late", "link set unit up", "link set late up")
        unit = processes.simulate("--format", "sv", "--interface", "unit", "--sample-rate", 960, prefix=namespace)
        wait_until(True)
        unit.send_signal(signal.SIGSTOP)
        ip("link set late down")
        wait_until(False)
        ip("link set late up")
        unit.send_signal(signal.SIGCONT)
        wait_until(True)
        unit.kill()
        ip("link delete unit")
        wait_until(False)
    assert all(served)


def test_an_exception_in_one_pmu_costs_the_other_no_frame(daemon):
    statement = (
        "from pmud.estimation import Pipeline\nreal = Pipeline.push\n"
        "Pipeline.push = lambda *a: trip.pop() / 0 if trip and 'SICK' in str(a[0].circuits) else real(*a)"
    )
    sick = pmu_table(None, "SOUTH", 2, circuit=[{"name": "SICK", "channels": [0]}])
    pdc = daemon.start([pmu_table(), sick], command=sabotaged(statement)).wait_until_ready().pdc(5, 2)
    pdc.good(5)
    daemon.process.send_signal(signal.SIGUSR2)
    pdc.until(lambda frame: not is_good(frame))
    pdc.good(5)
    pdc.assert_unbroken()
    assert all(frame.pmus[0].stat < 0x4000 for frame in pdc.frames[1:])
    assert [daemon.metric("restarts_total", station=name) for name in ("NORTH", "SOUTH")] == [0, 1]


@pytest.mark.slow
def test_a_log_that_nobody_reads_costs_no_frame_and_does_not_hold_up_the_end(daemon, processes):
    reader, writer = os.pipe()
    processes.stack.callback(os.close, reader)
    os.write(writer, bytes(fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, 4096)))
    process = processes.start([*PMUD, "run", daemon.configure()], stderr=writer)
    os.close(writer)
    pdc = daemon.wait_until_ready().pdc(5, 2)
    wait_for(lambda: pdc.good(10) and "log_blocked" in daemon.get("/readyz")[1])
    pdc.assert_unbroken()
    process.terminate()
    assert process.wait(60) == 0


def test_idle_browsers_leave_room_for_pdcs_and_scrapers(daemon, processes):
    daemon.start(command=sabotaged("import resource\nresource.setrlimit(resource.RLIMIT_NOFILE, (128, 128))"))
    for _ in range(300):
        with suppress(ConnectionError):
            processes.stack.enter_context(socket.create_connection(("127.0.0.1", daemon.http_port)))
    assert daemon.pdc(5, 2).good(10) and daemon.metric("clients") == 1 and "cannot accept" not in daemon.log


@pytest.mark.slow
def test_repeated_reloads_do_not_put_off_the_change_or_report_an_overload(daemon, processes):
    other = f"127.0.0.1:{free_port()}"
    pdc = daemon.start().wait_until_ready().pdc(5, 2)
    processes.simulate("--udp", other)
    pmus = [pmu_table(), pmu_table({**daemon.udp_source(), "listen": other}, "SOUTH", 2)]
    pdc.good()
    daemon.reload(pmus, [daemon.stream(change_notice_s=4)])
    while not isinstance(pdc.next(), ConfigFrame):
        if len(pdc.frames) % 30 == 0:
            daemon.process.send_signal(signal.SIGHUP)
        assert len(pdc.frames) < 3000
    pdc.good(30)
    pdc.assert_unbroken()
    assert all(frame.pmus[0].stat < 0x4000 for frame in pdc.frames if not isinstance(frame, ConfigFrame))
    assert daemon.metric("input_losses_total", cause="overload") == 0


@pytest.mark.slow
def test_a_damaged_or_unwritable_cache_is_rebuilt_or_done_without(tmp_path):
    script = (
        "import resource, signal, sys\nfrom pmud.adc import openpmu_scanner as scanner\n"
        "signal.signal(signal.SIGXFSZ, signal.SIG_IGN)\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)\n"
        "scanner.warm_up()\nprint(sum(scanner._scan.stats.cache_hits.values()))"
    )

    def is_loaded_from_the_cache(file_bytes=2**30):
        command, variables = [sys.executable, "-c", script, str(file_bytes)], {"NUMBA_CACHE_DIR": str(tmp_path)}
        return int(subprocess.check_output(command, env=os.environ | variables)) == 1

    assert not is_loaded_from_the_cache(file_bytes=0) and not is_loaded_from_the_cache()
    for pattern, damage in (("*.nbi", lambda data: b""), ("*.nbc", lambda data: data[:900] + b"\0" * 9 + data[909:])):
        (path,) = tmp_path.rglob(pattern)
        path.write_bytes(damage(path.read_bytes()))
        assert not is_loaded_from_the_cache() and is_loaded_from_the_cache()


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        "caching.IndexDataCacheFile.load = lambda *_: None\n"
        "caching.IndexDataCacheFile.save = lambda *_: None\n"
        "del caching.IndexDataCacheFile._load_index",
        "caching.Cache.load_overload = lambda *_: None\ndel caching.Cache._load_overload",
        "del cpu.CPUTargetOptions.__mro__[1]._nrt",
    ],
    ids=["the cache's index", "the cache's loader", "reference counting"],
)
def test_compiled_code_runs_if_a_private_member_of_numba_is_gone(tmp_path, change):
    script = (
        f"from numba.core import caching, cpu\n{change}\n"
        "from pmud.adc import sv_pattern as scanner\nfrom pmud.base import compiler\n"
        "compiler.prepare([scanner.warm_up], lambda: None)\nprint(len(scanner._scan.signatures))"
    )
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert subprocess.check_output([sys.executable, "-c", script], env=variables, text=True) == "1\n"
