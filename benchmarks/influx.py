"""How fast an archive of 100 PMUs reaches a database that answers once a second, as InfluxDB 3 does."""

import argparse
import gzip
import tempfile
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from multiprocessing import Array
from pathlib import Path

import numpy as np

from benchmarks import rig
from pmud.archive.influx.forwarder import Forwarder
from pmud.c37118 import AnalogChannel, ConfigFrame, PhasorChannel, PmuConfig, encode
from pmud.c37118.prepared import DataEncoder, block_encoder
from pmud.config.storage import InfluxSettings
from tests.support.archived import keep
from tests.support.ports import free_port
from tests.support.waves import EPOCH_S

RATE = 60


def serve(port, sizes):
    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            plain = len(gzip.decompress(body))
            with sizes.get_lock():
                sizes[:] = sizes[0] + len(body), sizes[1] + plain
            time.sleep(1 - time.time() % 1)
            self.send_response(204)
            self.end_headers()

        def log_message(self, *_):
            pass

    ThreadingHTTPServer.request_queue_size = 64
    ThreadingHTTPServer((rig.HOST, port), Handler).serve_forever()


def fill(folder, pmus, seconds):
    """Each PMU has four noisy phasors and two analogs, as a default three-phase one does."""
    phasors = tuple(PhasorChannel(f"BUS1 V{each}") for each in "ABC1")
    analogs = AnalogChannel("BUS1 DAMP"), AnalogChannel("BUS1 ROCOD")
    config = ConfigFrame(1, tuple(PmuConfig(f"S{k}", k + 1, 60, phasors, analogs) for k in range(pmus)), RATE, kind=3)
    encoder, pack, random = DataEncoder(config), block_encoder(config.pmus[0]), np.random.default_rng(0)
    usual, noise = [7200, 0, 7200, -2.09, 7200, 2.09, 7200, 0, 60, 0, 0, 0], [1, 1e-4] * 4 + [1e-3, 0.01, 0.01, 0.1]

    def frame(number):
        blocks = [pack(0, *values) for values in random.normal(usual, noise, (pmus, 12)).tolist()]
        return encoder.frame(EPOCH_S + number // RATE, round(number % RATE * 1e6 / RATE), 0, blocks)

    for first in range(0, seconds * RATE, 10 * RATE):
        keep(folder, map(frame, range(first, first + 10 * RATE)), described=encode(config))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pmus", type=int, default=100)
    parser.add_argument("--seconds", type=int, default=120, help="the length of the outage")
    options = parser.parse_args()
    port, sizes = free_port(), Array("q", 2)
    with tempfile.TemporaryDirectory() as folder, rig.in_background(serve, port, sizes):
        fill(Path(folder), options.pmus, options.seconds)
        forwarder = Forwarder(Path(folder), InfluxSettings(url=f"http://{rig.HOST}:{port}/api/v3/write_lp?db=pmu"))
        started_s, cpu_s = time.monotonic(), time.process_time()
        while forwarder.step():
            pass
        taken_s, cpu_s = time.monotonic() - started_s, time.process_time() - cpu_s
    sent, plain = (8e-3 * size / options.pmus / options.seconds for size in sizes)
    print(f"{options.pmus} PMUs, {forwarder.progress.lines} lines: {options.seconds / taken_s:.1f} x real time")
    print(f"  keeping up takes {cpu_s / options.seconds:.0%} of a core")
    print(f"  one PMU takes {sent:.0f} kbit/s, against {plain:.0f} without gzip")


if __name__ == "__main__":
    main()
