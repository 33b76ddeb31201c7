"""The real daemon, fed over real sockets and pseudo-terminals."""

import json
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

from pmud.adc import native
from tests.support.daemon import PMUD, Daemon, is_good, number, pmu_table, sabotaged, wait_for
from tests.support.substation import block
from tests.support.tshark import dissect
from tests.support.waves import EPOCH_S, true_phasors


@pytest.mark.slow
def test_a_field_recording_over_udp_and_a_terminal_as_tshark_reads_it(shared, processes, tmp_path):
    recording, pdcs = shared / "recordings/line275kv_reclose.cfg", []
    for wire_format in ("openpmu", "native"):
        (folder := tmp_path / wire_format).mkdir()
        daemon, is_udp = Daemon(processes, folder), wire_format == "openpmu"
        source = (
            daemon.udp_source("openpmu")
            if is_udp
            else {"type": "serial", "device": f"{folder}/tty", "format": "native"}
        )
        daemon.start([pmu_table(source, nominal_hz=50)])
        pdcs.append(
            (
                daemon.pdc(5, 2),
                ["--format", wire_format, *(("--udp", daemon.adc) if is_udp else ("--pty", folder / "tty"))],
            )
        )
    for _, options in pdcs:
        processes.simulate(recording, "--channels", "9,10,11", *options)
    for pdc, _ in pdcs:
        pdc.good(500)
        pdc.assert_unbroken(50)
        frames = dissect(pdc.received)
        assert len(frames) >= len(pdc.frames) and all(frame.is_sound for frame in frames)
        good = [(index, frame) for index, frame in enumerate(frames) if frame.is_good]
        at_s, volts = np.array([index for index, _ in good]) / 50, np.array([frame.magnitudes for _, frame in good])
        assert np.median(volts[:, :2]) == pytest.approx(168e3, rel=0.01) == np.median(volts[-100:])
        assert np.nanmedian([frame.frequencies_hz for _, frame in good]) == pytest.approx(49.89, abs=0.01)
        # The simulator begins the recording on a second.
        start_s = at_s[0] - pdc.frames[good[0][0]].stamp.fraction / 1e6
        collapsed_s = at_s[volts[:, 2] < 84e3] - start_s
        assert collapsed_s[[0, -1]] == pytest.approx([1.0, 6.1], abs=0.06)


def assert_measures(pdc, frequency_hz, limit_percent, limit_hz, magnitude=7200):
    frames = pdc.synchronised(90)[10:]
    at_s = np.array([number(frame) % 60 for frame in frames]) / 60
    polar = np.array([frame.pmus[0].phasors for frame in frames])
    errors = polar[..., 0] * np.exp(1j * polar[..., 1]) / true_phasors(at_s, frequency_hz, 60, magnitude) - 1
    assert 100 * np.abs(errors).max() < limit_percent
    assert (
        np.abs(
            [[frame.pmus[0].frequency_hz, *frame.pmus[0].analogs] for frame in frames] - np.float64(frequency_hz)
        ).max()
        < limit_hz
    )
    pdc.assert_unbroken()


@pytest.mark.slow
@pytest.mark.parametrize(("wire_format", "host"), [("native", "[::1]"), ("openpmu", "127.0.0.1"), ("sv", "127.0.0.1")])
def test_a_clean_16_bit_signal_at_61_hz(daemon, processes, wire_format, host):
    daemon.adc = f"{host}:{daemon.adc_port}"
    circuit = [{"name": "V", "channels": [4, 5, 6] if wire_format == "sv" else [0, 1, 2]}]
    analogs = [f"{phase}.frequency" for phase in "ABC"]
    daemon.start(
        [pmu_table(daemon.udp_source(wire_format, time_error_us=1), circuit=circuit)], [daemon.stream(analogs=analogs)]
    )
    processes.simulate("--format", wire_format, "--udp", daemon.adc, "--frequency", 61)
    daemon.wait_until_ready()
    assert_measures(daemon.pdc(5, 2), 61, 0.01, 0.001)


@pytest.mark.slow
def test_a_daqopen_board_is_started_and_locks_to_its_pulse(daemon, processes, tmp_path):
    source = {"type": "serial", "device": f"{tmp_path}/due", "format": "daqopen", "pins": ["A0", "A1", "A2", "A3"]}
    circuit = [{"name": "V", "channels": [0, 1, 2], "scale": 1.5 * 7200 * 2**0.5 / 2048}]
    daemon.start(
        [pmu_table({**source, "sample_rate": 20000, "pps_channel": 3}, circuit=circuit)], [daemon.stream(analogs=[])]
    )
    processes.simulate("--format", "daqopen", "--pty", tmp_path / "due", "--frequency", 61, "--ppm", 100, "--pps")
    wait_for(lambda: daemon.metric("clock_locked"))
    assert_measures(daemon.pdc(5, 2), 61, 0.5, 0.005)


@pytest.mark.slow
def test_an_unplugged_device_is_reopened_with_few_words(daemon, processes, tmp_path):
    daemon.start([pmu_table({"type": "serial", "device": f"{tmp_path}/tty", "format": "openpmu"})])
    pdc = daemon.pdc(5, 2)
    for _ in range(2):
        wait_for(lambda: "critical port_failed: NORTH: cannot read" in daemon.get("/readyz")[1])
        wait_for(lambda: "cannot read" in daemon.log)
        simulator = processes.simulate("--format", "openpmu", "--pty", tmp_path / "tty")
        pdc.good(30)
        simulator.terminate()
        pdc.until(lambda frame: not is_good(frame))
        simulator.wait()
    assert daemon.log.count("cannot read") <= 1 + len(pdc.frames) // 600 + 1
    pdc.assert_unbroken()


def test_bad_datagrams_and_strange_senders_are_counted_by_cause(daemon, processes):
    daemon.start([pmu_table(daemon.udp_source(allow=["127.0.0.1"]))])
    processes.simulate("--udp", daemon.adc)
    pdc, packet = daemon.wait_until_ready().pdc(5, 2), native.encode(block(0))
    for sender, datagram in (
        ("127.0.0.2", packet),
        ("127.0.0.1", packet[:-9]),
        ("127.0.0.1", b"\nforged log line"),
        ("127.0.0.1", packet),
    ):
        with socket.socket(type=socket.SOCK_DGRAM) as link:
            link.bind((sender, 0))
            link.sendto(datagram, ("127.0.0.1", daemon.adc_port))
    wait_for(lambda: daemon.metric("input_losses_total", cause="malformed"))
    assert daemon.metric("input_losses_total", cause="truncated") == 1
    wait_for(
        lambda: (
            daemon.metric("input_losses_total", cause="unexpected_sender")
            + daemon.metric("input_losses_total", cause="wild_time")
            == 2
        )
    )
    assert all(frame.stamp.second != EPOCH_S for frame in pdc.good(30)) and "\nforged" not in daemon.log


@pytest.mark.slow
def test_a_daemon_that_has_fallen_behind_sheds_input_and_catches_up(daemon, processes):
    daemon.start([pmu_table(daemon.udp_source())])
    processes.simulate("--udp", daemon.adc)
    pdc = daemon.wait_until_ready().pdc(5, 2)
    pdc.good(5)
    daemon.process.send_signal(signal.SIGSTOP)
    time.sleep(1)  # the backlog that is under test
    daemon.process.send_signal(signal.SIGCONT)
    first_marked = pdc.until(lambda frame: not is_good(frame))
    assert number(pdc.good()[0]) - number(first_marked) > 30
    assert daemon.metric("input_losses_total", cause="overload") > 60
    pdc.assert_unbroken()


def watch_until_good(processes, namespace, *options):
    watcher = processes.start([*namespace, *PMUD, "watch", *options, "--json", "--count", 3000], stdout=subprocess.PIPE)
    return next(pmu for line in watcher.stdout for pmu in json.loads(line)["pmus"] if pmu["valid"])


@pytest.mark.slow
def test_sampled_values_on_raw_ethernet(namespace, daemon, processes):
    source = {"type": "ethernet", "interface": "pmu", "format": "sv", "sv_id": "WANTED"}
    daemon.start([pmu_table(source, circuit=[{"name": "V", "channels": [4, 5, 6]}])], command=[*namespace, *PMUD])
    for sv_id, volts in (("OTHER", 999), ("WANTED", 133_300)):
        processes.simulate(
            "--format", "sv", "--interface", "adc", "--sv-id", sv_id, "--magnitude", volts, prefix=namespace
        )
    pmu = watch_until_good(processes, namespace, f"127.0.0.1:{daemon.port}")
    assert pmu["phasors"][3]["magnitude"] == pytest.approx(133_300, rel=1e-4) and pmu["frequency_hz"] == pytest.approx(
        60, abs=1e-3
    )


HSR_BRIDGE = """
import socket
listener, sender = (socket.socket(socket.AF_PACKET, socket.SOCK_RAW) for _ in range(2))
listener.bind(("lo", 0x88BA)), sender.bind(("adc", 0)), listener.settimeout(120)
for number in range(600_000):
    frame = listener.recv(2048)
    sender.send(frame[:12] + b"\\x89\\x2f" + (len(frame) - 8).to_bytes(2) + (number % 65536).to_bytes(2) + frame[12:])
"""


@pytest.mark.slow
def test_hsr_tagged_values_are_scaled_by_the_circuits_kind(namespace, daemon, processes):
    source = {"type": "ethernet", "interface": "pmu", "format": "sv"}
    circuit = [{"name": "I2", "kind": "current", "channels": [4, 5, 6]}]
    daemon.start([pmu_table(source, circuit=circuit)], command=[*namespace, *PMUD])
    wait_for(lambda: "pmu.<vid>" in daemon.log)
    # The same unit first sends without a tag, so the socket's filter has a layout to unlearn.
    untagged = processes.simulate("--format", "sv", "--interface", "adc", prefix=namespace)
    wait_for(lambda: "no_samples has ended" in daemon.log)
    watch_until_good(processes, namespace, f"127.0.0.1:{daemon.port}")
    untagged.kill()
    untagged.wait()
    processes.start([*namespace, sys.executable, "-c", HSR_BRIDGE])
    processes.simulate("--format", "sv", "--interface", "lo", "--magnitude", 5000, prefix=namespace)
    # The simulator counts these channels in 10 mV; as currents the same counts are milliamperes.
    address, expected = f"127.0.0.1:{daemon.port}", pytest.approx(500, rel=1e-3)
    wait_for(lambda: watch_until_good(processes, namespace, address)["phasors"][0]["magnitude"] == expected)


@pytest.mark.slow
@pytest.mark.parametrize("group", ["239.1.2.3", "[ff15::1234]"])
def test_multicast_in_and_out(namespace, daemon, processes, group):
    source = {"type": "udp", "listen": f"{group}:48001", "interface": "adc", "format": "native"}
    stream = {
        "idcode": 1,
        "transport": "spontaneous",
        "send_to": f"{group}:4713",
        "interface": "adc",
        "config_interval_s": 0.2,
    }
    daemon.start([pmu_table(source)], [stream], command=[*namespace, *PMUD])
    processes.simulate("--udp", f"{group}:48001", "--interface", "adc", prefix=namespace)
    pmu = watch_until_good(processes, namespace, f"{group}:4713", "--listen", "--interface", "adc")
    assert pmu["phasors"][0]["magnitude"] == pytest.approx(7200, rel=1e-4)


@pytest.mark.slow
def test_the_wait_for_a_long_windows_first_report_is_no_backlog(daemon, processes):
    daemon.start([pmu_table(daemon.udp_source())], [daemon.stream(rate=10, **{"class": "M"})])
    processes.simulate("--udp", daemon.adc)
    assert daemon.pdc(5, 2).good(3)[-1].pmus[0].frequency_hz == pytest.approx(60, abs=1e-3)


def test_a_kernel_that_cannot_time_arrivals_costs_only_a_line_in_the_log(daemon, processes):
    refusing = sabotaged("from pmud.linux import receiver\nreceiver._SO_TIMESTAMPNS = 9999")
    pdc = daemon.start([pmu_table(daemon.udp_source())], command=refusing).pdc(5, 2)
    processes.simulate("--udp", daemon.adc)
    assert pdc.synchronised(30) and "does not time packets' arrival (Protocol not available)" in daemon.log
