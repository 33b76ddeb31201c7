"""A daemon, ADCs and PDCs on loopback, for the live benchmarks and the soak."""

import multiprocessing
import os
import select
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from pmud.adc import openpmu
from pmud.base.samples import NS, SampleBlock
from pmud.c37118 import CommandFrame, encode, wire
from pmud.simulation.signals import Signal, noise
from tests.support.ports import free_port

HOST = "127.0.0.1"
DATAGRAMS_PER_S = 120


class OpenPmuAdc:
    """One second of a noisy, modulated 61 Hz, repeated with fresh timestamps."""

    def __init__(self):
        signal = Signal(60, 1, 20000 / 2**0.5, modulation_hz=1, amplitude_depth=0.02, phase_depth=0.05)
        values = signal.samples(np.arange(15360) / 15360)
        counts = np.round(values + signal.magnitude * noise(values.shape, 60, np.random.default_rng(0)))
        blocks = [SampleBlock(round(k * NS / 120), 15360.0, part) for k, part in enumerate(np.hsplit(counts, 120))]
        self._templates = [openpmu.encode(block).split(b"1970-01-01</Date>\n<Time>00:00:00") for block in blocks]

    def datagram(self, index):
        stamp = time.strftime("%Y-%m-%d</Date>\n<Time>%H:%M:%S", time.gmtime(index // DATAGRAMS_PER_S))
        return stamp.encode().join(self._templates[index % DATAGRAMS_PER_S])

    def paced(self, seconds):
        """Each datagram with its number since the epoch, just after its last sample."""
        first = int(time.time() * DATAGRAMS_PER_S)
        for index in range(first, first + int(seconds * DATAGRAMS_PER_S)):
            datagram = self.datagram(index)
            time.sleep(max(0, (index + 1) / DATAGRAMS_PER_S - time.time()))
            yield index, datagram


def _send(ports, seconds, silent):
    pin(1)
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        for index, datagram in OpenPmuAdc().paced(seconds):
            for port in () if silent and silent(index / DATAGRAMS_PER_S) else ports:
                link.sendto(datagram, (HOST, port))


@contextmanager
def in_background(function, *arguments):
    process = multiprocessing.get_context("fork").Process(target=function, args=arguments, daemon=True)
    process.start()
    try:
        yield
    finally:
        process.terminate()
        process.join()


def sending(ports, seconds, silent=None):
    """GNSS-timed ADCs all send at the same instants."""
    return in_background(_send, ports, seconds, silent)


CORES = sorted(os.sched_getaffinity(0))


def pin(core, pid=0):
    """The process under test gets one core, and the rig another."""
    os.sched_setaffinity(pid, {CORES[core % len(CORES)]})


def unpin(pid):
    """Its worker processes would otherwise be held to the same core."""
    os.sched_setaffinity(pid, CORES)


class Server:
    def __init__(self, sources):
        self.udp_ports, self.port, self.http_port = [free_port() for _ in range(sources)], free_port(), free_port()
        self.process = None

    @contextmanager
    def running(self, command):
        with subprocess.Popen([sys.executable, "-m", *command], stderr=subprocess.DEVNULL) as self.process:
            try:
                pin(0, self.process.pid)
                for _ in range(12_000):
                    with socket.socket() as probe:
                        if probe.connect_ex((HOST, self.http_port)) == 0 or self.process.poll() is not None:
                            break
                    time.sleep(0.005)
                yield self
            finally:
                self.process.terminate()

    def _status(self, name):
        return Path(f"/proc/{self.process.pid}/{name}").read_text()

    def cpu_s(self):
        return (
            sum(int(each.read_text().split()[0]) for each in Path(f"/proc/{self.process.pid}/task").glob("*/schedstat"))
            / NS
        )

    def memory_mb(self):
        return int(self._status("statm").split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6

    def descriptors(self):
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))

    def get(self, route):
        with urllib.request.urlopen(f"http://{HOST}:{self.http_port}{route}", timeout=30) as response:
            return response.read().decode()

    def total(self, *words):
        """The sum of the metrics whose lines hold all these words."""
        lines = [line for line in self.get("/metrics").splitlines() if line[0] != "#"]
        return sum(float(line.split()[-1]) for line in lines if all(word in line for word in words))


def bare(sources, interface=None):
    server = Server(sources)
    server.http_port = server.port
    return server.running(
        ["benchmarks.bare", *map(str, [server.port, *([interface] if interface else server.udp_ports)])]
    )


def openpmu_keys(number, port):
    source = f'source = {{ type = "udp", listen = "{HOST}:{port}", format = "openpmu", time_error_us = 1 }}\n'
    return source + 'circuit = [{ name = "V", channels = [0, 1, 2] }]\n'


@contextmanager
def daemon(sources, stream_keys="", pmu_keys=openpmu_keys, tables=""):
    server = Server(sources)
    text = f'[http]\nlisten = "{HOST}:{server.http_port}"\n'
    for number, port in enumerate(server.udp_ports, 1):
        text += f'[[pmu]]\nstation = "S{number}"\nidcode = {number}\nnominal_hz = 60\n{pmu_keys(number, port)}'
    text += f'[[stream]]\nidcode = 1\nlisten = "{HOST}:{server.port}"\n{stream_keys}\n{tables}'
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "pmud.toml").write_text(text)
        with server.running(["pmud", "run", f"{folder}/pmud.toml"]):
            yield server


class Pdc:
    def __init__(self, port, receive_buffer=None):
        self.link = socket.socket()
        if receive_buffer:
            self.link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
        self.link.connect((HOST, port))
        self.link.sendall(encode(CommandFrame(1, 2)))
        self._splitter = wire.frame_splitter()

    def frames(self, timeout_s, pmus=1):
        """Each frame's number since the epoch, and whether every PMU in it is good."""
        data = self.link.recv(1 << 20) if select.select([self.link], [], [], timeout_s)[0] else b""
        return [
            (
                int.from_bytes(raw[6:10]) * 60 + round(int.from_bytes(raw[11:14]) * 60e-6),
                max(raw[14 : -2 : (len(raw) - 16) // pmus]) < 0x40,
            )
            for raw in self._splitter.feed(data)
        ]


def _read_all(port, count, seconds):
    pin(1)
    os.nice(19)  # the ADC and the measuring PDC share this core
    links = [Pdc(port).link for _ in range(count)]
    for _ in range(int(seconds / 0.1)):
        time.sleep(0.1)
        for link in select.select(links, [], [], 0)[0]:
            link.recv(1 << 20)


def reading(port, count, seconds):
    return in_background(_read_all, port, count, seconds)
