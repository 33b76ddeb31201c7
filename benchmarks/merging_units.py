"""Merging units for the benchmarks. They send by sendmmsg, so that one core can be dozens."""

import ctypes
import multiprocessing
import socket
import subprocess
import time
from contextlib import contextmanager

import numpy as np

from benchmarks import rig
from pmud.adc import sv, sv_wire
from pmud.base.samples import SampleBlock
from pmud.simulation.signals import Signal, noise

RATE = 4800
SENDING_END, RECEIVING_END = "adc", "pmu"
_LIBC = ctypes.CDLL(None, use_errno=True)


def _second_of_packets(count, on_ethernet):
    """Instants x units x bytes: four currents and four voltages, noisy, at 61 Hz."""
    phases = Signal(60, 1, modulation_hz=1, amplitude_depth=0.02).samples(np.arange(RATE) / RATE)
    values = np.vstack([phases, np.zeros((1, RATE))] * 2) + noise((8, RATE), 60, np.random.default_rng(0))
    asdus = sv.to_asdus(SampleBlock(0, float(RATE), np.round(values * np.repeat([[4e5], [7.2e5]], 4, axis=0))), "MU000")
    write = sv_wire.write_ethernet if on_ethernet else lambda each: sv_wire.write_routed(each, each[0].counter)
    packets = [write([each._replace(synch=sv.GLOBAL_CLOCK)]) for each in asdus]
    table, place = np.frombuffer(b"".join(packets), np.uint8).reshape(RATE, 1, -1), packets[0].index(b"MU000")
    table = np.repeat(table, count, axis=1)
    for unit in range(count):
        table[:, unit, place : place + 5] = list(b"MU%03d" % unit)
    return table


def _send(ports, on_ethernet, seconds, lag_s):
    rig.pin(1)
    packets, count = _second_of_packets(len(ports), on_ethernet), len(ports)
    link = socket.socket(socket.AF_PACKET, socket.SOCK_RAW) if on_ethernet else socket.socket(type=socket.SOCK_DGRAM)
    places = packets.ctypes.data + packets.strides[1] * np.arange(RATE * count)
    vectors, headers = (
        np.column_stack([places, np.full(len(places), packets.shape[2])]),
        np.zeros((len(places), 8), np.int64),
    )
    headers[:, 2], headers[:, 3] = vectors.ctypes.data + 16 * np.arange(len(places)), 1
    names = np.frombuffer(
        b"".join(b"\2\0" + port.to_bytes(2) + socket.inet_aton(rig.HOST) + bytes(8) for port in ports), "V16"
    )
    if on_ethernet:
        link.bind((SENDING_END, 0))
        link.setsockopt(263, 20, 1)  # PACKET_QDISC_BYPASS
    else:
        headers[:, 0], headers[:, 1] = np.tile(names.ctypes.data + 16 * np.arange(count), RATE), 16
    first = sent = int(time.time() * RATE)
    while sent < first + seconds * RATE:
        due = int(time.time() * RATE)
        instants = min(due - sent, RATE - sent % RATE, 1024 // count)
        if instants > 0:
            lag_s.value = max(lag_s.value, (due - sent) / RATE)
            _LIBC.sendmmsg(
                link.fileno(), ctypes.c_void_p(headers[sent % RATE * count :].ctypes.data), instants * count, 0
            )
            sent += instants
        else:
            time.sleep(max(0, (sent + 1) / RATE - time.time()))


@contextmanager
def sending(ports, on_ethernet, seconds):
    """Gives a value that holds how far the sender has ever fallen behind."""
    lag_s = multiprocessing.Value("d", 0, lock=False)
    with rig.in_background(_send, ports, on_ethernet, seconds, lag_s):
        yield lag_s


def enter_a_network_of_our_own():
    """With loopback, and a veth pair as the process bus. False without the right to."""
    if _LIBC.unshare(0x40000000):
        return False
    for step in (
        f"add {SENDING_END} type veth peer name {RECEIVING_END}",
        *(f"set {each} up" for each in ("lo", SENDING_END, RECEIVING_END)),
    ):
        subprocess.run(["ip", "link", *step.split()], check=True)
    return True


def pmu_keys(on_ethernet):
    def keys(number, port):
        place = f'"ethernet", interface = "{RECEIVING_END}"' if on_ethernet else f'"udp", listen = "{rig.HOST}:{port}"'
        return (
            f'source = {{ type = {place}, format = "sv", sv_id = "MU{number - 1:03d}", sample_rate = {RATE} }}\n'
            'circuit = [{ name = "V", channels = [4, 5, 6] }, { name = "I", kind = "current", channels = [0, 1, 2] },\n'
            '  { name = "VN", channels = [7] }, { name = "IN", kind = "current", channels = [3] }]\n'
        )

    return keys
