import json
import socket
import subprocess
import threading
import time
from binascii import crc_hqx
from dataclasses import replace

import pytest

from pmud.c37118 import Command, ConfigFrame, DataFrame, PhasorChannel, PmuConfig, PmuData, decode, encode
from tests.support.daemon import PMUD, pmud
from tests.support.ports import free_port
from tests.support.tshark import dissect


@pytest.fixture
def device():
    """Serves these bytes to one client, and stays connected until that leaves."""
    with socket.create_server(("127.0.0.1", 0)) as server:

        def serve(data):
            with server.accept()[0] as link:
                link.sendall(data)
                while link.recv(1024):
                    pass

        def start(data):
            threading.Thread(target=serve, args=(data,), daemon=True).start()
            return f"127.0.0.1:{server.getsockname()[1]}"

        yield start


@pytest.mark.parametrize(
    "names",
    [
        ["1PMU_TCP.from_pmu"],
        ["1PMU_UDP.from_pmu"],
        ["annexD_cfg2", "annexD_data"],
        ["pypmu_2pmu_cfg2", "pypmu_2pmu_data"],
    ],
)
def test_real_pmus_read_as_in_tshark(shared, device, names):
    stream = b"".join((shared / "frames" / f"{name}.bin").read_bytes() for name in names)
    expected = [frame for frame in dissect(stream) if frame.is_data]
    result = pmud("watch", device(stream), "--json", "--count", len(expected), "--timeout", 60)
    assert result.returncode == 0 and expected
    for line, theirs in zip(result.stdout.splitlines(), expected, strict=True):
        pmus = json.loads(line)["pmus"]
        phasors = [phasor for pmu in pmus for phasor in pmu["phasors"]]
        assert [each["magnitude"] for each in phasors] == pytest.approx(theirs.magnitudes, abs=1e-3)
        assert [each["angle_deg"] for each in phasors] == pytest.approx(theirs.angles_deg, abs=1e-3)
        assert [pmu["frequency_hz"] for pmu in pmus] == pytest.approx(theirs.frequencies_hz, abs=1e-3)


def test_the_table_says_stat_in_words(shared, device):
    result = pmud(
        "watch", device((shared / "frames/1PMU_TCP.from_pmu.bin").read_bytes()), "--count", 1, "--timeout", 60
    )
    assert "Blue PMU" in result.stdout and "trigger: manual" in result.stdout and "50.0000 Hz" in result.stdout


@pytest.mark.parametrize(
    ("data", "advice"), [(b"", "is it 1? Give --idcode"), (b"HTTP/1.1 400\r\n", "Is this a C37.118 device?")]
)
def test_a_silent_device_is_explained(device, data, advice):
    result = pmud("watch", device(data), "--timeout", 1)
    assert result.returncode == 1 and advice in result.stderr


def test_nothing_there_and_a_bad_address():
    assert "cannot connect" in pmud("watch", f"127.0.0.1:{free_port()}").stderr
    assert pmud("watch", "127.0.0.1").returncode == 2


def layout(station="OTHER", phasors=1, idcode=1):
    channels = tuple(PhasorChannel(f"V{number}") for number in range(phasors))
    return ConfigFrame(idcode, (PmuConfig(station, idcode, 50, channels),), 50)


def data(config, volts=100):
    pmu = PmuData(0, ((volts, 0),) * len(config.pmus[0].phasors), 50, 0)
    return encode(DataFrame(config.idcode, (pmu,)), config)


def patched(raw, at, new):
    body = raw[:at] + new + raw[at + len(new) : -2]
    return body + crc_hqx(body, 0xFFFF).to_bytes(2)


def watched(result):
    assert result.returncode == 0, result.stderr
    return [json.loads(line)["pmus"][0] for line in result.stdout.splitlines()]


def test_a_device_that_takes_one_command_a_read_and_changes_without_notice():
    layouts = [layout(phasors=count) for count in (1, 2, 3)]

    def serve(server):
        with server.accept()[0] as link:
            link.recv(1024), link.recv(1024)  # a device that is slow to wake loses these
            while raw := link.recv(1024):
                command = decode(raw[:18]).command
                if command == Command.SEND_CFG2:
                    link.sendall(encode(layouts[0]))
                if command == Command.DATA_ON or (command == Command.SEND_CFG2 and len(layouts) < 3):
                    link.sendall(data(layouts.pop(0)) + b"".join(map(data, layouts[:1])))

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, args=(server,), daemon=True).start()
        result = pmud("watch", f"127.0.0.1:{server.getsockname()[1]}", "--json", "--count", 5, "--timeout", 60)
    assert [len(pmu["phasors"]) for pmu in watched(result)] == [1, 2, 2, 3, 3]


@pytest.mark.parametrize("second_idcode", [1, 2])
def test_two_devices_on_one_port_each_keep_their_own_configuration(processes, second_idcode):
    port, devices = free_port(), {100: layout("WEST"), 200: layout("EAST", idcode=second_idcode)}
    links = [processes.stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in devices]
    command = [*PMUD, "watch", f"127.0.0.1:{port}", "--listen", "--json", "--count", 40]
    watcher = processes.start(command, stdout=subprocess.PIPE)
    for _ in range(2000):
        for frames in (map(encode, devices.values()), map(data, devices.values(), devices)):
            for link, frame in zip(links, frames, strict=True):
                link.sendto(frame, ("127.0.0.1", port))
        if watcher.poll() is not None:
            break
        time.sleep(0.05)
    pmus = [json.loads(line)["pmus"][0] for line in watcher.stdout]
    assert {(pmu["station"], pmu["phasors"][0]["magnitude"]) for pmu in pmus[4:]} == {("WEST", 100), ("EAST", 200)}


def test_data_that_comes_by_udp_beside_the_command_channel(daemon):
    address = f"127.0.0.1:{free_port()}"
    daemon.start(streams=[daemon.stream(transport="tcp+udp", send_to=address)]).wait_until_ready()
    result = pmud("watch", f"127.0.0.1:{daemon.port}", "--data-on", address, "--json", "--count", 5, "--timeout", 60)
    assert watched(result)[-1]["phasors"][0]["magnitude"] == pytest.approx(7200, rel=0.01)


def test_what_is_dropped_is_explained_and_a_name_ends_at_its_nul(device):
    config = layout()
    fragment = patched(encode(replace(config, kind=3)), 14, b"\0\1")
    stream = fragment + data(config)[:-1] + b"!" + patched(encode(config), 20, b"AB\0junk") + data(config) * 2
    result = pmud("watch", device(stream), "--json", "--count", 2, "--timeout", 60)
    assert watched(result)[0]["station"] == "AB" and "fragments" in result.stderr
    assert "bad checksum" in pmud("watch", device(encode(config)[:-1] + b"!"), "--timeout", 3).stderr
