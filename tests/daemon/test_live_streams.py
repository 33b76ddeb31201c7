"""The real daemon's transports, limits and reloads."""

import json
import signal
import socket
import ssl
import struct
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
import trustme

from pmud.c37118 import ConfigFrame, DataFrame, HeaderFrame
from tests.support.daemon import PMUD, Pdc, command, is_good, number, pmu_table, pmud, wait_for
from tests.support.ports import free_port
from tests.support.tshark import dissect


def is_config(frame):
    return isinstance(frame, ConfigFrame)


def udp_receiver(processes, host="127.0.0.1"):
    link = processes.stack.enter_context(
        socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
    )
    link.bind((host, 0))
    return Pdc(link), f"[{host}]:{link.getsockname()[1]}" if ":" in host else f"{host}:{link.getsockname()[1]}"


def test_every_command_split_or_merged_and_a_clean_stop(daemon):
    merged, split = daemon.start().pdc(), daemon.pdc()
    data = b"".join(map(command, (1, 3, 4, 5, 6, 2)))
    merged.link.sendall(data)
    split.link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for byte in b"\xaa\x41\x03\x00junk" + command(5, idcode=9) + command(5)[:-1] + b"!" + data:
        split.link.sendall(bytes([byte]))
    for pdc in (merged, split):
        header, *configs = [pdc.next() for _ in range(4)]
        assert isinstance(header, HeaderFrame) and [config.kind for config in configs] == [1, 2, 3]
        assert pdc.good(20)[-1].pmus[0].phasors[3][0] == pytest.approx(7200, rel=0.01)
        pdc.assert_unbroken()
        assert all(frame.is_sound for frame in dissect(pdc.received))
    assert [daemon.metric("client_faults_total", cause=cause) for cause in ("foreign_idcode", "bad_crc")] == [1, 1]
    assert "IDCODE 9, but this stream is 1" in daemon.log and daemon.metric("clients") == 2

    merged.send(1, 3)
    merged.until(lambda frame: isinstance(frame, HeaderFrame))
    split.good(120)
    merged.send(3)
    assert isinstance(merged.next(), HeaderFrame)
    daemon.process.send_signal(signal.SIGTERM)
    assert daemon.process.wait(60) == 0 and merged.is_closed() and "Traceback" not in daemon.log


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
def test_the_four_transports_and_two_classes_at_once(daemon, processes, host):
    ports, name = [free_port() for _ in range(3)], f"[{host}]" if ":" in host else host
    (mixed, mixed_address), (unasked, unasked_address) = udp_receiver(processes, host), udp_receiver(processes, host)
    streams = [
        daemon.stream(
            listen=f"{name}:{ports[0]}", rate=30, format="integer", coordinates="rectangular", **{"class": "M"}
        ),
        daemon.stream(listen=f"{name}:{ports[1]}", transport="udp"),
        daemon.stream(listen=f"{name}:{ports[2]}", transport="tcp+udp", send_to=mixed_address),
        daemon.stream(listen=None, transport="spontaneous", send_to=unasked_address, config_interval_s=0.2),
    ]
    daemon.start(streams=streams)
    class_m, commanded = (
        daemon.pdc(6, 2, host=host, port=ports[0]),
        daemon.pdc(5, 2, host=host, port=ports[1], kind=socket.SOCK_DGRAM),
    )
    mixed.reader.config = daemon.pdc(5, 2, host=host, port=ports[2]).next()
    for pdc, rate in ((class_m, 30), (commanded, 60), (mixed, 60), (unasked, 60)):
        assert pdc.good(30)[-1].pmus[0].phasors[0][0] == pytest.approx(7200, rel=0.01)
        pdc.assert_unbroken(rate)
    assert class_m.frames[0].pmus[0].performance_class == "M" and sum(map(is_config, unasked.frames)) >= 3
    commanded.link.close()
    wait_for(lambda: daemon.metric("clients", stream=f"udp {name}:{ports[1]}") == 0, "the UDP client to be forgotten")


@pytest.mark.slow
@pytest.mark.parametrize("wildcard", ["0.0.0.0", "[::]"])
def test_udp_on_every_address_replies_from_the_one_that_was_asked(namespace, daemon, wildcard):
    stream = daemon.stream(listen=f"{wildcard}:4713", transport="udp", allow=["127.0.0.0/8"])
    daemon.start(streams=[stream], command=[*namespace, *PMUD])
    # The client's socket is connected, so it takes nothing from any other address.
    command = [*namespace, *PMUD, "watch", "127.0.0.9:4713", "--udp", "--json", "--count", "3", "--timeout", "30"]
    assert len(subprocess.run(command, capture_output=True, check=True).stdout.splitlines()) == 3


def test_allow_lists_and_the_limit_on_clients(daemon):
    keys = {"allow": ["127.0.0.1"], "max_clients": 2}
    daemon.start(streams=[daemon.stream(**keys), daemon.stream(transport="udp", **keys)])
    assert daemon.pdc(bind="127.0.0.2").is_closed()
    idler = daemon.pdc()
    assert daemon.pdc(5, 2).good() and daemon.pdc(5, 2).good() and idler.is_closed() and daemon.pdc().is_closed()
    stranger = daemon.pdc(5, 2, kind=socket.SOCK_DGRAM, bind="127.0.0.2")
    daemon.pdc(5, 2, kind=socket.SOCK_DGRAM).good(10)
    stranger.link.setblocking(False)
    with pytest.raises(BlockingIOError):
        stranger.link.recv(1)
    assert [daemon.metric("client_faults_total", cause=cause) for cause in ("not_allowed", "too_many")] == [3, 2]


@pytest.mark.slow
def test_a_stalled_or_flooding_client_does_not_harm_a_steady_one(daemon, processes):
    circuits = [{"name": f"C{k}", "channels": [0, 1, 2]} for k in range(8)]
    steady = daemon.start([pmu_table(circuit=circuits)], [daemon.stream(queue_s=0.5)]).pdc(5, 2)
    stalled = processes.stack.enter_context(socket.socket())
    stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
    stalled.connect(("127.0.0.1", daemon.port))
    stalled.sendall(command(2))
    flood = daemon.pdc()
    flood.link.sendall(command(1) * 600 + b"\xaa\x41\x00\x20" * 20 + bytes(20_000) + command(3))
    while not daemon.metric("client_faults_total", cause="too_slow"):
        steady.good(30)
        assert len(steady.frames) < 6000
    assert isinstance(flood.next(), HeaderFrame) and daemon.metric("client_faults_total", cause="rate_limit")
    steady.good(30)
    steady.assert_unbroken()
    assert daemon.metric("clients") == 2 and daemon.log.count("bad checksum") == 1


@pytest.mark.slow
def test_tls_with_client_certificates(daemon, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    for name, issuer in (("pmu", authority), ("pdc", authority), ("stranger", trustme.CA())):
        issuer.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / f"{name}.pem")
    daemon.start(streams=[daemon.stream(tls={"certificate": "pmu.pem", "key": "pmu.pem", "client_ca": "ca.pem"})])

    def watch(*options):
        return pmud(
            "watch", f"127.0.0.1:{daemon.port}", "--json", "--count", 3, "--timeout", 60, *options, cwd=tmp_path
        )

    assert json.loads(watch("--tls-ca", "ca.pem", "--tls-certificate", "pdc.pem").stdout.split("\n")[2])["idcode"] == 1
    for options in ((), ("--tls-ca", "ca.pem"), ("--tls-ca", "ca.pem", "--tls-certificate", "stranger.pem")):
        result = watch(*options)
        assert (result.returncode, result.stdout) == (1, "") and "TLS" in result.stderr
    wait_for(lambda: daemon.metric("client_faults_total", cause="tls") == 3)
    context = ssl.create_default_context(cafile=tmp_path / "ca.pem")
    context.load_cert_chain(tmp_path / "pdc.pem")
    mute = daemon.pdc()
    # Many times, since the client's first bytes race with the server's set-up.
    for _ in range(40):
        with context.wrap_socket(daemon.pdc().link, server_hostname="127.0.0.1") as link:
            assert Pdc(link, 6, 2).good()
    with context.wrap_socket(daemon.pdc().link, server_hostname="127.0.0.1") as stalled:
        stalled.sendall(command(6) * 5000)
        wait_for(lambda: daemon.metric("client_faults_total", cause="too_slow"))
    assert mute.is_closed()
    wait_for(lambda: daemon.metric("clients") == 0)


@pytest.mark.slow
def test_a_reload_gives_notice_and_each_client_its_own_kind_of_configuration(daemon):
    other_port, new_port = free_port(), free_port()
    unchanged = daemon.stream(listen=f"127.0.0.1:{other_port}")
    daemon.start(streams=[daemon.stream(), unchanged]).wait_until_ready()
    by_cfg2, by_cfg3, bystander = daemon.pdc(5, 2), daemon.pdc(6, 2), daemon.pdc(5, 2, port=other_port)
    by_both = daemon.pdc(6, 5, 2)
    by_cfg2.good(), by_cfg3.good(), by_both.good()
    changed = daemon.stream(phasors=["pos"], change_notice_s=1)
    daemon.reload(
        streams=[changed, unchanged, daemon.stream(listen=f"127.0.0.1:{new_port}", rate=10, **{"class": "M"})]
    )
    for pdc, kind in ((by_cfg2, 2), (by_cfg3, 3)):
        config = pdc.until(is_config)
        assert (config.kind, len(config.pmus[0].phasors)) == (kind, 1)
        assert config.pmus[0].change_count != pdc.frames[0].pmus[0].change_count
        assert pdc.frames[-2].pmus[0].stat & 0x0400 and not pdc.next().pmus[0].stat & 0x0400
        pdc.good(10)
        pdc.assert_unbroken()
    assert [(each.kind, len(each.pmus[0].phasors)) for each in (by_both.until(is_config), by_both.next())] == [
        (3, 1),
        (2, 1),
    ]
    last = number(daemon.pdc(5, 2, port=new_port).good()[0], 10) * 6
    bystander.until(lambda frame: isinstance(frame, DataFrame) and number(frame) > last)
    bystander.assert_unbroken()
    assert all(is_good(frame) and not frame.pmus[0].stat & 0x0400 for frame in bystander.frames[1:])


@pytest.mark.slow
def test_a_reload_can_change_the_circuits_and_the_rate(daemon):
    pdc = daemon.start().pdc(5, 2)
    pdc.good()
    daemon.reload(
        [pmu_table(circuit=[{"name": "I", "kind": "current", "channels": [3]}])],
        [daemon.stream(rate=30, change_notice_s=0)],
    )
    assert pdc.until(is_config).rate == 30
    pdc.frames.clear()
    assert pdc.good(5)[-1].pmus[0].phasors[0][0] == pytest.approx(400, rel=0.05)
    pdc.assert_unbroken(30)


@pytest.mark.slow
def test_a_refused_reload_leaves_the_service_as_it_was(daemon, processes):
    pdc, taken = daemon.start().pdc(5, 2), processes.stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    busy = daemon.stream(listen=f"127.0.0.1:{taken.getsockname()[1]}")
    for streams, reason in (([daemon.stream(rte=30)], "did you mean 'rate'"), ([busy], "choose another port")):
        daemon.reload(streams=streams)
        wait_for(lambda reason=reason: reason in daemon.log)
    assert daemon.metric("config_reload_failed") == 1
    pdc.good(200)
    pdc.assert_unbroken()
    result = pmud("run", daemon.configure(streams=[busy]))
    assert result.returncode == 1 and "choose another port" in result.stderr and "Traceback" not in result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("encrypted", [False, True])
def test_connections_that_are_reset_at_once_leave_nothing_behind(daemon, tmp_path, encrypted):
    trustme.CA().issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "pmu.pem")
    tls = {"certificate": "pmu.pem", "key": "pmu.pem"} if encrypted else None
    daemon.start(streams=[daemon.stream(tls=tls, max_clients=5)])
    descriptors = Path(f"/proc/{daemon.process.pid}/fd")
    before = len(list(descriptors.iterdir()))
    for turn in range(1000):
        with socket.create_connection(("127.0.0.1", daemon.port)) as link, suppress(ConnectionError):
            link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", turn % 2, 0))
            link.sendall((command(5) + command(2))[: turn % 3 * 18])
    wait_for(lambda: daemon.metric("clients") == 0 and len(list(descriptors.iterdir())) <= before + 1)
    assert daemon.get("/healthz")[0] == 200 and "internal error" not in daemon.log
