"""The console's queries on a long archive of one PMU, beside InfluxDB, and what they cost the frames."""

import argparse
import http.client
import json
import os
import random
import socket
import statistics
import subprocess
import sys
import tempfile
import time
import urllib.parse
import urllib.request
from binascii import crc_hqx
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks import latency, rig
from pmud.archive.history.library import Folders, build_some
from pmud.c37118 import encode
from pmud.config.plan import load_plan
from tests.support.daemon import Processes
from tests.support.databases import Influx
from tests.support.history import frames_of, serve, write_segment, write_station

RATE, SEGMENT_S, DAY_S = 60, 600, 86_400
COLUMN = "SIMULATED frequency_hz"
PHASE_S = 2


def fill(archive, first_s, days):
    """Ten minutes of noise, again and again. A checksum is linear, so a new SOC changes it by that SOC's own share."""
    (stream,) = load_plan(None).streams.values()
    values = np.random.default_rng(0).normal(60, 0.01, (RATE * SEGMENT_S, 12))
    template = frames_of(np.arange(RATE * SEGMENT_S), RATE, 0, values)
    tail = bytes(template.itemsize - 12)
    for start_s in range(first_s, first_s + days * DAY_S, SEGMENT_S):
        rows, changes = template.copy(), [crc_hqx((s ^ (start_s + s)).to_bytes(4) + tail, 0) for s in range(SEGMENT_S)]
        rows["second"] += start_s
        rows["checksum"] ^= np.repeat(changes, RATE).astype(np.uint16)
        write_segment(archive, "history", encode(stream.config), rows)
    return template["values"][:, 8]


def size_of(folder):
    return sum(each.stat().st_blocks * 512 for each in folder.rglob("*") if each.is_file())


def timed(url, turns=15):
    """The median seconds, and the reply."""
    times_s = []
    for _ in range(turns):
        began_s = time.perf_counter()
        with urllib.request.urlopen(url) as reply:
            body = reply.read()
        times_s.append(time.perf_counter() - began_s)
    return statistics.median(times_s), json.loads(body)


def series_route(first_s, span_s):
    query = {"stream": "history", "column": COLUMN, "from": first_s, "to": first_s + span_s}
    return f"/api/v1/series?{urllib.parse.urlencode(query)}"


def in_influx(database, first_s, frequencies, interval_s):
    """The same day of the same column, with its STAT, and the same intervals."""
    fields = [f"pmu,station=SIMULATED frequency_hz={value:.9g},stat=0i " for value in frequencies]
    offsets_ns = [k * 10**9 // RATE for k in range(len(fields))]
    for start_s in range(first_s, first_s + DAY_S, SEGMENT_S):
        lines = "\n".join(f"{text}{start_s * 10**9 + ns}" for text, ns in zip(fields, offsets_ns, strict=True))
        urllib.request.urlopen(database.url, lines.encode()).close()
    time.sleep(20)  # it is still compacting
    span = f"time >= {first_s}s AND time < {first_s + DAY_S}s"
    fields = ", ".join(f"{each}(frequency_hz)" for each in ("min", "mean", "max"))
    text = f"SELECT {fields} FROM pmu WHERE {span} GROUP BY time({interval_s}s)"
    taken_s, reply = timed(f"http://{database.address}/query?{urllib.parse.urlencode({'db': 'pmu', 'q': text})}", 5)
    return taken_s, reply["results"][0]["series"][0]["values"]


def time_differences(processes, archive, first_s):
    """A day of two stations whose frequency wanders, with an ambient swing between them and a jump every hour."""
    draw, times_s = np.random.default_rng(0), np.arange(DAY_S * RATE) / RATE
    wander_hz = np.convolve(draw.normal(0, 2e-3, DAY_S + 100), np.ones(100), "valid")
    shared = 2 * np.pi * np.cumsum(np.interp(times_s, np.arange(DAY_S + 1), wander_hz)) / RATE
    apart = np.radians(20 + 0.2 * np.sin(2 * np.pi * 0.3 * times_s) + 25 * (times_s % 3600 < 0.5))
    for name, radians in (("EAST", shared + apart), ("WEST", shared)):
        values = np.ones((len(times_s), 4))
        values[:, 1] = (radians + draw.normal(0, 2e-4, len(times_s)) + np.pi) % (2 * np.pi) - np.pi
        write_station(archive, name, first_s * RATE + np.arange(len(times_s)), RATE, 0, values, name)
    build_some(Folders.of(archive), float("inf"))
    origin = f"http://{rig.HOST}:{serve(processes, archive)}/api/v1/series?"
    for span_s in (3600, DAY_S):
        query = {"column": "EAST VA angle_deg", "from": first_s, "to": first_s + span_s}
        alone_s, _ = timed(origin + urllib.parse.urlencode(query))
        taken_s, _ = timed(
            origin + urllib.parse.urlencode(query | {"reference": "WEST VA angle_deg", "reference_stream": "WEST"})
        )
        print(f"  {span_s:8} s of a difference: {1e3 * taken_s:.0f} ms, {taken_s / alone_s:.1f} x the angle alone")


def _zoom(port, first_s, days):
    """Ten viewers, who ask without pause during every second phase."""
    rig.pin(1)
    os.nice(19)

    def viewer(seed):
        draw, link = random.Random(seed), http.client.HTTPConnection(rig.HOST, port)
        while True:
            if (into_s := time.time() % (2 * PHASE_S)) > PHASE_S:
                time.sleep(2 * PHASE_S - into_s)
            span_s = (days * DAY_S) ** draw.random()
            for route in (series_route(first_s + draw.uniform(0, days * DAY_S - span_s), span_s), "/api/v1/events"):
                link.request("GET", route)
                reply = link.getresponse()
                assert reply.read() and reply.status == 200

    list(ThreadPoolExecutor(10).map(viewer, range(10)))


def cost_to_frames(archive, first_s, days, seconds):
    tables, quiet, busy = f'[archive]\npath = "{archive}"\nkeep_days = 99\nmax_gb = 99\n', [], []
    with (
        rig.daemon(1, tables=tables) as server,
        rig.in_background(_zoom, server.http_port, first_s, days),
        socket.socket(type=socket.SOCK_DGRAM) as link,
    ):
        rig.unpin(server.process.pid)
        pdc, began_s = rig.Pdc(server.port), time.monotonic() + 8
        for index, datagram in rig.OpenPmuAdc().paced(seconds + 9):
            into_s = time.time() % (2 * PHASE_S)
            if not latency.is_needed(index, began_s):
                link.sendto(datagram, (rig.HOST, server.udp_ports[0]))
                continue
            taken_us = latency.round_trip_us(link, datagram, server.udp_ports[0], pdc)
            # The queries that were waiting are answered at the start of a quiet phase.
            (busy if into_s < PHASE_S else quiet if into_s > PHASE_S + 0.6 else []).append(taken_us)
    for share in (50, 99):
        before, after = np.percentile(quiet, share), np.percentile(busy, share)
        print(
            f"  {share}th percentile of a frame's latency: {after:.0f} us with ten viewers, {before:.0f} us with none"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=20, help="each takes 0.4 GB of the temporary folder")
    parser.add_argument("--seconds", type=int, default=60, help="of the test of latency")
    options = parser.parse_args()
    days, first_s = options.days, int(time.time()) // DAY_S * DAY_S - (options.days + 1) * DAY_S
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        archive, processes = Path(name, "archive"), Processes(stack)
        frequencies, began_s = fill(archive, first_s, days), time.monotonic()
        build_some(Folders.of(archive), float("inf"))
        indexing_s, share = (
            (time.monotonic() - began_s) / days,
            size_of(archive / "history") / size_of(archive / "streams"),
        )
        span, began_s = ["--from", str(first_s), "--to", str(first_s + DAY_S)], time.monotonic()
        subprocess.run(
            [sys.executable, "-m", "pmud", "export", archive, *span, "-o", f"{name}/day.parquet"], check=True
        )
        print(f"The index takes {share:.1%} of {days} days of frames")
        print(f"  a day takes {indexing_s:.1f} s to index, and {time.monotonic() - began_s:.1f} s to export as Parquet")
        origin, found = f"http://{rig.HOST}:{serve(processes, archive)}", {}
        time.sleep(10)  # it checks the index
        for span_s in (60, 1800, 3600, DAY_S, days * DAY_S):
            found[span_s] = taken_s, reply = timed(origin + series_route(first_s, span_s))
            print(
                f"  {span_s:8} s: {len(reply['time'])} points in {1e3 * taken_s:.1f} ms,",
                f"{taken_s / found[60][0]:.2f} x a minute",
            )
        day_s, day = found[DAY_S]
        influx_s, rows = in_influx(
            Influx(processes, Path(name)).start(), first_s, frequencies, round(day["interval_s"])
        )
        np.testing.assert_allclose(
            [row[1:] for row in rows], np.transpose([day["series"][0][k] for k in ("min", "mean", "max")]), 1e-6
        )
        print(f"  InfluxDB gives the same day in {1e3 * influx_s:.0f} ms, {influx_s / day_s:.0f} x as long")
        time_differences(processes, Path(name, "two"), first_s)
        stack.close()
        rig.pin(1)
        cost_to_frames(archive, first_s, days, options.seconds)


if __name__ == "__main__":
    main()
