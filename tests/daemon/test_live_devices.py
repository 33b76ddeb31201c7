"""The daemon as a concentrator, on real sockets."""

import os
import shutil
import socket
import ssl
import sys
import threading
from contextlib import ExitStack
from itertools import cycle

import pytest
import trustme

import pmud
from pmud.archive.device_configs import load_configs
from pmud.c37118 import Command, ConfigFrame, wire
from tests.support.daemon import Daemon, is_good, pmu_table, wait_for
from tests.support.devices import LiveDevice, Model, untruths
from tests.support.needs import ROOT
from tests.support.ports import free_port
from tests.support.site import Site
from tests.support.tshark import dissect

pytestmark = pytest.mark.slow
SUBSCRIBE = Command.SEND_CFG2, Command.DATA_ON


def concentrate(daemon, tables, pmus=(), **keys):
    daemon.tables["device"] = tables
    options = keys.pop("options", {})
    return daemon.start(list(pmus), [daemon.stream(**{"rate": 50, "change_notice_s": 0.2} | keys)], **options)


def until_complete(pdc, count):
    return pdc.until(lambda frame: is_good(frame) and len(frame.pmus) == count)


def test_every_transport_reaches_the_stream_the_metrics_and_the_archive(daemon, processes, tmp_path):
    shared_port, transports = free_port(), ["tcp", "udp", "tcp+udp", "spontaneous", "spontaneous"]
    devices = [
        LiveDevice(processes.stack, f"D{k}", 20 + k, (Model(f"S{k}", k + 1),), transport, shared_port)
        for k, transport in enumerate(transports)
    ]
    tables = [devices[0].table(address=f"localhost:{devices[0].port}"), *(each.table() for each in devices[1:])]
    cache = tmp_path / "compiled"
    concentrate(daemon.archiving(), tables, options={"env": os.environ | {"NUMBA_CACHE_DIR": str(cache)}})
    pdc = daemon.pdc(*SUBSCRIBE)
    frames = [until_complete(pdc, 5) for _ in range(25)]
    assert not [each for frame in frames for each in untruths(pdc.reader.config, frame)]
    assert "compiling" not in daemon.log and not list(cache.rglob("*.nbc"))
    assert daemon.wait_until_ready().metric("device_up") == daemon.metric("source_up") == 5
    assert '"name": "S3"' in daemon.get("/status.json?station=S3")[1]
    daemon.process.terminate()
    assert daemon.process.wait() == 0
    assert pmud.read_phasors(daemon.archive, "D2").column_names[1] == "S2 stat"


def test_tls_checks_the_devices_name_and_shows_a_client_certificate(daemon, processes, tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("localhost").configure_cert(context)
    authority.configure_trust(context)
    context.verify_mode = ssl.CERT_REQUIRED
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("pdc").private_key_and_cert_chain_pem.write_to_path(tmp_path / "pdc.pem")
    right, wrong = (LiveDevice(processes.stack, name, tls=context) for name in ("RIGHT", "WRONG"))
    tls = {"ca": "ca.pem", "certificate": "pdc.pem"}
    concentrate(daemon, [right.table(address=f"localhost:{right.port}", tls=tls), wrong.table(tls=tls)])
    until_complete(daemon.pdc(*SUBSCRIBE), 1)
    assert "WRONG" in wait_for(lambda: "TLS failed" in (text := daemon.get("/readyz")[1]) and text)


def test_devices_in_trouble_are_conditions_and_cost_the_others_nothing(daemon, processes):
    sound, silent, deaf = (LiveDevice(processes.stack, name) for name in ("SOUND", "SILENT", "DEAF"))
    silent.is_silent, silent.models = True, (Model("QUIET", 12),)
    server = processes.stack.enter_context(socket.create_server(("127.0.0.1", 0)))

    def babble():
        with server.accept()[0] as link, pytest.raises(OSError):
            for _ in range(20_000):
                link.sendall(b"\xaa\x01\x40\x00" * 4096)

    threading.Thread(target=babble, daemon=True).start()
    others = [("JUNK", server.getsockname()[1]), ("ABSENT", free_port())]
    tables = [sound.table(), silent.table(), deaf.table(idcode=99)]
    concentrate(daemon, tables + [{"name": name, "address": f"127.0.0.1:{port}", "idcode": 1} for name, port in others])
    pdc = daemon.pdc(*SUBSCRIBE)
    for name, words in [
        ("ABSENT", "Connection refused"),
        ("SILENT", "sent its configuration, but no data"),
        ("DEAF", "is it 99?"),
        ("JUNK", "Is this a C37.118 device?"),
    ]:
        wait_for(
            lambda n=name, w=words: any(n in line and w in line for line in daemon.get("/readyz")[1].split("\n")), name
        )
    silent.is_silent = False
    until_complete(pdc, 2)
    pdc.assert_unbroken(50)
    assert {frame.pmus[0].stat for frame in pdc.frames[1:]} == {0}


def test_the_layout_outlasts_a_restart_and_a_reload_adds_the_first_local_pmu(daemon, processes):
    river = LiveDevice(processes.stack)
    with ExitStack() as stack:
        hill = LiveDevice(stack, "HILL", 22, (Model("BIRCH", 12),))
        tables = [hill.table(), river.table()]
        until_complete(before := concentrate(daemon, tables).pdc(*SUBSCRIBE), 2)
    daemon.process.terminate()
    daemon.process.wait()
    after = concentrate(daemon, tables).pdc(*SUBSCRIBE)
    assert after.next().pmus == before.reader.config.pmus
    assert after.until(lambda frame: frame.pmus[1].stat == 0).pmus[0].stat == 0xA000
    daemon.reload([pmu_table(nominal_hz=50)], [daemon.stream(rate=50, change_notice_s=0.2)])
    assert [pmu.station for pmu in after.until(lambda f: isinstance(f, ConfigFrame)).pmus] == [
        "NORTH",
        "BIRCH",
        "ALDER",
    ]
    after.until(lambda frame: not (frame.pmus[0].stat | frame.pmus[2].stat) & 0xC000)
    assert daemon.metric("device_connections_total", device="RIVER") == 1


def test_a_stored_file_of_devices_opens_and_a_damaged_one_is_passed_over(tmp_path):
    path = shutil.copy(ROOT / "tests/stored/devices-1.json", tmp_path)
    assert [each.name for each in load_configs(tmp_path / "devices-1.json")["RIVER"].config.pmus[0].phasors] == [
        "VA",
        "IA",
    ]
    os.truncate(path, 50)
    assert load_configs(tmp_path / "devices-1.json") == {}


class Replay(LiveDevice):
    """A real device's frames, again and again, with today's timestamps."""

    def __init__(self, stack, recorded):
        self._config, *data = wire.frame_splitter().feed(recorded)
        self._data, self._time_base, self._made = cycle(data), int.from_bytes(self._config[15:18]), (None, None)
        super().__init__(stack, idcode=int.from_bytes(self._config[4:6]))

    def frames(self, number):
        if self._made[0] != number:
            raw, (second, report) = next(self._data), divmod(number, 50)
            stamp = second.to_bytes(4) + raw[10:11] + round(report * self._time_base / 50).to_bytes(3)
            self._made = number, wire.with_checksum(raw[:6] + stamp + raw[14:-2])
        return self._config, self._made[1]


@pytest.mark.parametrize("name", ["1PMU_TCP", "1PMU_UDP"])
def test_tshark_finds_a_real_devices_values_in_the_stream(daemon, processes, shared, name):
    recorded = (shared / f"frames/{name}.from_pmu.bin").read_bytes()
    pdc = concentrate(daemon, [Replay(processes.stack, recorded).table()]).pdc(*SUBSCRIBE)
    pdc.good(40)
    originals = [each.magnitudes + each.angles_deg + each.frequencies_hz for each in dissect(recorded) if each.is_data]
    passed_on = [each for each in dissect(pdc.received) if each.is_good]
    assert len(passed_on) >= 40 and all(each.is_sound for each in passed_on)
    for each in passed_on:
        values = each.magnitudes + each.angles_deg + each.frequencies_hz
        assert any(values == pytest.approx(original, rel=1e-7, abs=2e-3) for original in originals)


@pytest.mark.parametrize("name", ["annexD", "pypmu_2pmu"])
def test_tshark_finds_the_standards_examples_in_the_stream(shared, name):
    config, data = ((shared / f"frames/{name}_{part}.bin").read_bytes() for part in ("cfg2", "data"))
    site = Site([Site.table(idcode=int.from_bytes(config[4:6]))], rate=30)
    site.receive(config)
    site.wait(0.02)
    site.receive(wire.with_checksum(data[:6] + (1_800_000_000).to_bytes(4) + bytes(4) + data[14:-2]))
    original, passed_on = dissect(config + data)[1], dissect(site.stream.reply(Command.SEND_CFG2) + site.sent[-1][2])[1]
    assert passed_on.is_good and passed_on.magnitudes == pytest.approx(original.magnitudes, rel=1e-6)
    assert passed_on.angles_deg + passed_on.frequencies_hz == pytest.approx(
        original.angles_deg + original.frequencies_hz
    )


PYPMU = """
import collections, collections.abc, sys, time
collections.Sequence = collections.abc.Sequence  # pypmu predates Python 3.10
from synchrophasor.pmu import Pmu
pmu = Pmu(ip="127.0.0.1", port=int(sys.argv[1]))
pmu.set_configuration()
pmu.set_header()
pmu.run()
for _ in range(3600):
    time.sleep(1 / 30)
    if pmu.clients:
        pmu.send(pmu.ieee_data_sample)
"""


def test_pypmus_sender_is_taken_in(daemon, processes):
    port = free_port()
    sender = processes.start([sys.executable, "-c", PYPMU, port], start_new_session=True)
    processes.stack.callback(os.killpg, sender.pid, 9)
    concentrate(daemon, [{"name": "PYPMU", "address": f"127.0.0.1:{port}", "idcode": 7734}], rate=30)
    (pmu,) = daemon.pdc(*SUBSCRIBE).good(10)[-1].pmus
    assert pmu.phasors[0] == pytest.approx((133987.4, 0), rel=1e-5) and pmu.frequency_hz == 62.5
    assert (pmu.analogs, pmu.digitals) == ((100, 1000, 10000), (0x3C12,))


def test_the_example_merges_two_instances(processes, tmp_path):
    ports, daemons = {}, []
    for name in ("north", "south", "site"):
        text = (ROOT / f"config/merged/{name}.toml").read_text()
        for port in ("4712", "4721", "4722", "9712", "9721", "9722"):
            text = text.replace(f'127.0.0.1:{port}"', f'127.0.0.1:{ports.setdefault(port, free_port())}"')
        (tmp_path / f"{name}.toml").write_text(text.replace("wait_ms = 100", "change_notice_s = 0"))
        daemons.append(processes.start([sys.executable, "-m", "pmud", "run", tmp_path / f"{name}.toml"]))
    reader = Daemon(processes, tmp_path)
    reader.http_port = ports["9712"]
    pdc = reader.wait_until_ready().pdc(*SUBSCRIBE, port=ports["4712"])
    assert [pmu.phasors[0][0] for pmu in until_complete(pdc, 2).pmus] == pytest.approx([7200, 7200], rel=0.01)
    assert [pmu.station for pmu in pdc.reader.config.pmus] == ["NORTH", "SOUTH"]


def test_a_device_that_hangs_up_or_answers_at_a_preset_port_loses_no_frame(daemon, processes):
    hasty = LiveDevice(processes.stack, "HASTY", 21, (Model("A", 1),), "tcp+udp")
    preset = LiveDevice(processes.stack, "PRESET", 22, (Model("B", 2),), "udp")
    hasty.hangs_up = preset.has_preset_port = True
    until_complete(pdc := concentrate(daemon.archiving(), [hasty.table(), preset.table()]).pdc(*SUBSCRIBE), 2)
    wait_for(lambda: daemon.metric("device_connections_total", device="HASTY") > 5)
    until_complete(pdc, 2)
    daemon.process.terminate()
    daemon.process.wait()
    for name in ("HASTY", "PRESET"):
        times_s = pmud.read_phasors(daemon.archive, name)["time"].to_pylist()
        assert len(times_s) == round(50 * (times_s[-1] - times_s[0])) + 1 > 25


def test_a_device_that_is_added_to_the_file_joins_the_stream_with_no_signal(daemon, processes):
    river, hill = LiveDevice(processes.stack), LiveDevice(processes.stack, "HILL", 22, (Model("BIRCH", 12),))
    daemon.tables["device"], streams = [river.table()], [daemon.stream(rate=50, change_notice_s=0.2)]
    daemon.start([], streams, ["--reload-on-change"])
    until_complete(pdc := daemon.wait_until_ready().pdc(*SUBSCRIBE), 1)
    daemon.tables["device"].append(hill.table())
    daemon.configure([], streams)
    until_complete(pdc, 2)
    assert (ROOT / "deploy/kubernetes/fleet.yaml").read_text().count("--reload-on-change") == 2
