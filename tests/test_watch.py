import json
import socket
import threading

import pytest

from tests.support.daemon import pmud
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
