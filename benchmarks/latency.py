"""From the last needed datagram to the frame at the PDC, and from start to the first frame."""

import argparse
import os
import select
import signal
import socket
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np

from benchmarks import rig
from tests.support.ports import free_port

# A frame needs the samples of the next cycle and a quarter, and the third datagram brings the last of them.
NEEDED_DATAGRAM = 2
_EVERYTHING = "recorder = { change_percent = 10 }\noscillation = {}\n"


def is_needed(index, began_s):
    """In the first second no frame may come, and waiting for one would make the ADC look late."""
    return (index - NEEDED_DATAGRAM) % 2 == 0 and time.monotonic() > began_s + 1


def round_trip_us(link, datagram, port, pdc):
    while select.select([pdc.link], [], [], 0)[0]:
        pdc.link.recv(65536)
    started_ns = time.perf_counter_ns()
    link.sendto(datagram, (rig.HOST, port))
    select.select([pdc.link], [], [], 0.05)
    return (time.perf_counter_ns() - started_ns) / 1e3


def beside_a_relay(frames):
    """The daemon and the relay take turns, so both meet the same noise."""
    ours, theirs = [], []
    with rig.daemon(1) as server, rig.bare(1) as relay, socket.socket(type=socket.SOCK_DGRAM) as link:
        pdc, relayed = rig.Pdc(server.port), rig.Pdc(relay.port)
        began_s = time.monotonic()
        for index, datagram in rig.OpenPmuAdc().paced(frames / 60 + 1):
            if is_needed(index, began_s):
                ours.append(round_trip_us(link, datagram, server.udp_ports[0], pdc))
            else:
                link.sendto(datagram, (rig.HOST, server.udp_ports[0]))
                time.sleep(0.004)
                theirs.append(round_trip_us(link, datagram, relay.udp_ports[0], relayed))
    print(f"\nLast needed datagram to the frame at the PDC, {frames} frames")
    for share in (50, 99):
        mine, bare = np.percentile(ours, share), np.percentile(theirs, share)
        print(f"  {share}th percentile: pmud {mine:.0f} us, bare relay {bare:.0f} us, {mine / bare:.2f} x")


def _swallow_lines(port):
    """A database that takes everything."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response_only(204)
            self.end_headers()

    os.nice(19)
    HTTPServer((rig.HOST, port), Handler).serve_forever()


def with_everything_on(frames):
    """Two daemons take turns. One keeps, records, analyses and forwards, and is triggered every 5 s."""
    port, times_us = free_port(), ([], [])
    tables = f'[archive]\n[[influx]]\nurl = "http://{rig.HOST}:{port}/write?db=pmu"\n'
    with (
        rig.in_background(_swallow_lines, port),
        rig.daemon(1) as plain,
        rig.daemon(1, pmu_keys=lambda *each: rig.openpmu_keys(*each) + _EVERYTHING, tables=tables) as full,
        socket.socket(type=socket.SOCK_DGRAM) as link,
    ):
        turns = [
            (server.udp_ports[0], rig.Pdc(server.port), own)
            for server, own in zip((plain, full), times_us, strict=True)
        ]
        began_s = time.monotonic()
        for index, datagram in rig.OpenPmuAdc().paced(frames / 60 + 1):
            if index % (5 * rig.DATAGRAMS_PER_S) == 0:
                full.process.send_signal(signal.SIGUSR1)
            for udp_port, pdc, own in turns[:: 1 if index // 2 % 2 else -1]:
                if is_needed(index, began_s):
                    own.append(round_trip_us(link, datagram, udp_port, pdc))
                else:
                    link.sendto(datagram, (rig.HOST, udp_port))
        records, lines = full.total("pmud_records_total"), full.total("pmud_influx_lines_total")
    print(f"\nThe same with everything on: {records:.0f} records made and {lines:.0f} lines sent")
    for share in (50, 99):
        before, after = (np.percentile(own, share) for own in times_us)
        print(f"  {share}th percentile: {after:.0f} us, against {before:.0f} us with nothing on")


def watch_and_scrape(server, seconds):
    """The station view's four requests a second, and a scrape each second."""
    os.nice(19)
    for turn in range(int(4 * seconds)):
        server.get("/status.json")
        if turn % 4 == 0:
            server.get("/metrics")
        time.sleep(0.25)


def under_load(frames):
    """The machine's own stalls set the tail, so a bare relay takes turns with the daemon here too."""
    seconds, whole_ms, floor_ms = frames / 60 + 2, [], []
    samples_ms = 1e3 * (NEEDED_DATAGRAM + 1) / rig.DATAGRAMS_PER_S
    with (
        rig.daemon(1) as server,
        rig.bare(1) as relay,
        rig.reading(server.port, 49, seconds + 5),
        rig.in_background(watch_and_scrape, server, seconds + 5),
        socket.socket(type=socket.SOCK_DGRAM) as link,
    ):
        pdc, relayed = rig.Pdc(server.port), rig.Pdc(relay.port)
        began_s = time.monotonic()
        for index, datagram in rig.OpenPmuAdc().paced(seconds):
            sent_ms = samples_ms + 1e3 * (time.time() - (index + 1) / rig.DATAGRAMS_PER_S)
            if is_needed(index, began_s):
                whole_ms.append(sent_ms + round_trip_us(link, datagram, server.udp_ports[0], pdc) / 1e3)
            else:
                floor_ms.append(sent_ms + round_trip_us(link, datagram, relay.udp_ports[0], relayed) / 1e3)
                link.sendto(datagram, (rig.HOST, server.udp_ports[0]))
    print(f"\nA frame's instant to the PDC, {frames} frames; the limit is 33.3 ms")
    for name, values in (("pmud with 50 PDCs, a scraper and the page", whole_ms), ("a bare relay", floor_ms)):
        middle, high, highest = np.percentile(values[120:], [50, 99, 99.9])
        print(f"  {name:42} median {middle:.1f} ms, 99th percentile {high:.1f} ms, 99.9th {highest:.1f} ms")


def start_up():
    times_s = []
    for _ in range(4):
        started_s = time.monotonic()
        with rig.daemon(1) as server, rig.sending(server.udp_ports, 10):
            pdc = rig.Pdc(server.port)
            while not any(good for _, good in pdc.frames(0.1)) and time.monotonic() < started_s + 60:
                pass
            times_s.append(time.monotonic() - started_s)
    print(f"\nStart to the first good frame, with compiled code cached: {max(times_s[1:]):.2f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=10_000)
    frames = parser.parse_args().frames
    rig.pin(1)
    start_up()
    beside_a_relay(frames)
    with_everything_on(frames)
    under_load(frames)


if __name__ == "__main__":
    main()
