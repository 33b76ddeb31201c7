"""The daemon as a concentrator: its CPU beside a bare loop that only receives, and the latency that it adds."""

import argparse
import select
import socket
import statistics
import sys
import tempfile
import time
from binascii import crc_hqx
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from benchmarks import rig
from pmud.c37118 import wire
from tests.support.daemon import command, write_config
from tests.support.devices import Model, config_frame, data_frame

RATE, SETTLE_S = 50, 4
CHANNELS = ("VA", "VB", "VC", "V1", "IA", "IB", "IC", "I1")


def _serve(servers):
    """All devices send at each instant. In place of its ROCOF, a frame has the time of its sending."""
    rig.pin(1)
    models = [(Model(f"S{k}", k, CHANNELS),) for k in range(1, len(servers) + 1)]
    bodies = [data_frame(k, each, 0)[:-2] for k, each in enumerate(models, 1)]
    poller, owners, running = select.epoll(), {}, {}
    for place, server in enumerate(servers):
        owners[server.fileno()] = place, server
        poller.register(server, select.EPOLLIN)
    for number in range(int(time.time() * RATE) + 1, sys.maxsize):
        while (wait_s := number / RATE - time.time()) > 0:
            for descriptor, _ in poller.poll(wait_s):
                place, link = owners[descriptor]
                if link is servers[place]:
                    (link := link.accept()[0]).setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    owners[link.fileno()] = place, link
                    poller.register(link, select.EPOLLIN)
                elif not (raw := link.recv(18)):
                    poller.unregister(link)
                elif raw[15] == 5:
                    link.sendall(config_frame(place + 1, models[place], number))
                elif raw[15] == 2:
                    running[place] = link
        stamp = (number // RATE).to_bytes(4) + (number % RATE * 10**6 // RATE).to_bytes(4)
        for place, link in sorted(running.items()):
            raw = bodies[place][:6] + stamp + bodies[place][14:-4] + _microseconds().to_bytes(4)
            link.sendall(raw + crc_hqx(raw, 0xFFFF).to_bytes(2))


def _serve_one_client(servers):
    with suppress(ConnectionError):
        _serve(servers)


def _microseconds():
    return time.monotonic_ns() // 1000 % 2**30


@contextmanager
def devices(count):
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server((rig.HOST, 0))) for _ in range(count)]
        with rig.in_background(_serve_one_client, servers):
            yield [server.getsockname()[1] for server in servers]


@contextmanager
def concentrator(ports, archive=False):
    server = rig.Server(0)
    with tempfile.TemporaryDirectory() as folder:
        path = write_config(
            Path(folder, "pmud.toml"),
            http={"listen": f"{rig.HOST}:{server.http_port}"},
            device=[{"name": f"D{k}", "address": f"{rig.HOST}:{port}", "idcode": k} for k, port in enumerate(ports, 1)],
            stream=[{"idcode": 1, "rate": RATE, "listen": f"{rig.HOST}:{server.port}"}],
            **({"archive": {}} if archive else {}),
        )
        with server.running(["pmud", "run", str(path)]):
            time.sleep(SETTLE_S)
            yield server


def bare_cpu(count, seconds):
    with devices(count) as ports:
        server = rig.Server(0)
        with server.running(["benchmarks.bare", str(server.http_port), *(f"device:{port}" for port in ports)]):
            time.sleep(1)
            before_s = server.cpu_s()
            time.sleep(seconds)
            return (server.cpu_s() - before_s) / seconds


def _read(port, seconds):
    """Each data frame, with the microseconds since the last of its blocks was sent."""
    with socket.create_connection((rig.HOST, port)) as link:
        link.sendall(command(2))
        splitter, end_s = wire.frame_splitter(), time.monotonic() + seconds
        while time.monotonic() < end_s:
            data, now_us = link.recv(1 << 20), _microseconds()
            yield from ((raw, now_us - int.from_bytes(raw[-6:-2])) for raw in splitter.feed(data))


def daemon_cpu(count, seconds, archive=False):
    with devices(count) as ports, concentrator(ports, archive) as server:
        before_s, frames = server.cpu_s(), [raw for raw, _ in _read(server.port, seconds)]
        cpu, block = (server.cpu_s() - before_s) / seconds, len(Model(channels=CHANNELS).block(0))
        absent = sum(count - raw[14:-2:block].count(0) for raw in frames)
        print(f"  pmud{' with an archive' * archive}: {cpu:.1%} of a core, {server.memory_mb():.0f} MB;", end=" ")
        print(f"{absent} blocks absent in {len(frames)} frames")
        return cpu


def latency(seconds):
    with devices(1) as ports:
        direct_us = statistics.median(delay_us for _, delay_us in _read(ports[0], seconds))
    with devices(10) as ports, concentrator(ports) as server:
        through_us = statistics.median(delay_us for _, delay_us in _read(server.port, seconds))
    print(f"From the last of 10 devices to the PDC: {through_us:.0f} us, against {direct_us:.0f} us without pmud")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=200)
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    rig.pin(1)
    print(f"{options.devices} devices of {len(CHANNELS)} phasors at {RATE} frames a second")
    ratios = []
    for _ in range(options.turns):
        bare = bare_cpu(options.devices, options.seconds)
        print(f"  a bare asyncio loop: {bare:.1%} of a core")
        ratios.append(daemon_cpu(options.devices, options.seconds) / bare)
    print(f"  median: {statistics.median(ratios):.2f} x the bare loop's CPU")
    daemon_cpu(options.devices, options.seconds, archive=True)
    latency(options.seconds)


if __name__ == "__main__":
    main()
