"""Line protocol, against real databases and against a server that gives the documented refusals."""

import gzip
import itertools
import json
import math
import random
import re
import subprocess
import threading
import time
import urllib.parse
import urllib.request
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from pmud.archive.influx.client import OutageError
from pmud.archive.influx.forwarder import Forwarder
from pmud.archive.marks import PmuIdentity
from pmud.base.errors import InputError
from pmud.c37118 import ConfigFrame, DataFrame, PhasorChannel, PmuConfig, PmuData, Stamp, decode, encode
from pmud.config.plan import load_plan
from pmud.config.storage import InfluxSettings
from tests.support.archived import TurnedArchive, config, frame, keep, segments
from tests.support.daemon import PATIENCE_S, number, pmu_table, wait_for
from tests.support.databases import Influx, Victoria
from tests.support.needs import ROOT
from tests.support.waves import EPOCH_S

NAME = 'Süd 1, "a=b"'
TOKEN = "s3cr3t-t0ken"


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Influx, Victoria])
def test_neither_an_outage_nor_a_restart_loses_a_frame(kind, daemon, processes, tmp_path):
    database, pmus = kind(processes, tmp_path).start(), [pmu_table(station=NAME)]
    pdc = daemon.archiving([{"url": database.url}]).start(pmus).pdc(5, 2)
    frames = pdc.good(30)
    wait_for(database.frequencies, "the first lines")
    database.stop()
    wait_for(lambda: f"influx_failed: cannot write to {database.url}" in daemon.get("/readyz")[1])
    frames += pdc.good(120)
    pdc.assert_unbroken()
    daemon.process.terminate()
    assert daemon.process.wait(60) == 0
    frames += daemon.start(pmus).pdc(5, 2).good(30)
    database.start()
    served = {(NAME, number(each)): each.pmus[0].frequency_hz for each in frames}
    wait_for(lambda: served.keys() <= database.frequencies().keys(), "every frame")
    stored = database.frequencies()
    assert {key: stored[key] for key in served} == pytest.approx(served, abs=1e-6)
    wait_for(lambda: "influx" not in daemon.get("/readyz")[1] and daemon.metric("influx_lines_total"))
    assert daemon.metric("influx_lines_rejected_total") == 0


def forwarded(folder, url, **keys):
    forwarder = Forwarder(folder, InfluxSettings(url=url, **keys))
    while forwarder.step():
        pass
    return forwarder.progress


def test_influxdb_takes_any_name_and_a_field_of_the_wrong_type_blocks_nothing_else(processes, tmp_path):
    database, folder = Influx(processes, tmp_path).start(), tmp_path / "archive"
    urllib.request.urlopen(database.url, f'analog value="text" {EPOCH_S}000000000'.encode()).close()
    names = {"a\\b #c": "a\\b #c", "end\\": "end\uff3c", "x\\,y\nz": "x\uff3c,y z", NAME: NAME}
    for name in names:
        keep(folder, range(50), described=config(name, name))
    progress = forwarded(folder, database.url)
    found = database.query("SELECT count(magnitude) FROM phasor GROUP BY station, channel")
    counts = {(each["tags"]["station"], each["tags"]["channel"]): each["values"][0][1] for each in found}
    assert counts == {(name, name): 50 for name in names.values()}
    assert progress.rejected_lines == 200 and "field type conflict" in progress.last_loss


@pytest.mark.slow
@pytest.mark.parametrize(("interval", "points"), [("1ms", 600), ("2s", 5)])
def test_the_dashboard_has_each_frame_or_keeps_the_extremes_when_it_thins_them(processes, tmp_path, interval, points):
    channels = PhasorChannel("BUS1 VA"), PhasorChannel("BUS1 VB"), PhasorChannel("LINE1 IA", is_current=True)
    described = ConfigFrame(1, (PmuConfig("NORTH", 1, 60, channels),), 60)

    def data(number):
        turned, dip = math.remainder(0.1 * number, math.tau), 0.5 if number == 333 else 1
        phasors = (7200, turned), (7200 * dip, math.remainder(turned - math.tau / 3 * dip, math.tau)), (400 / dip, 0)
        stamp = Stamp(EPOCH_S + number // 60, round(number % 60 * 1e6 / 60))
        return encode(DataFrame(1, (PmuData(0, phasors, 61 * dip, 0),), stamp), described)

    database = Influx(processes, tmp_path).start()
    keep(tmp_path / "archive", map(data, range(600)), described=encode(described))
    forwarded(tmp_path / "archive", database.url)
    board = json.loads((ROOT / "deploy/grafana/phasors.json").read_text())
    variables = {
        "timeFilter": f"time >= {EPOCH_S}s AND time < {EPOCH_S + 10}s",
        "__interval": interval,
        "stream": "main",
    }
    variables |= {"station": "NORTH", "channel": "BUS1 VB", "reference": "NORTH", "reference_channel": "BUS1 VA"}

    def answer(query):
        return database.query(re.sub(r"\$(\w+)", lambda match: variables[match[1]], query))

    for variable in board["templating"]["list"][1:]:
        assert variables[variable["name"]] in [value for _, value in answer(variable["query"])[0]["values"]]
    for panel, extremes in zip(board["panels"], [(30.5, 61), (3600, 7200), (400, 800), (-120, -60)], strict=True):
        series = [each["values"] for each in answer(panel["targets"][0]["query"])]
        assert {len(values) for values in series} == {points}, panel["title"]
        _, least, greatest = zip(*itertools.chain(*series), strict=True)
        assert (min(least), max(greatest)) == pytest.approx(extremes, rel=1e-4)


@pytest.fixture
def server():
    """`reply` gets a request's lines, and gives the status, the headers and the body."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_POST(self):
            lines = gzip.decompress(self.rfile.read(int(self.headers["Content-Length"]))).decode().splitlines()
            status, headers, body = made.reply(lines)
            made.requests.append((self.path, self.headers["Authorization"]))
            made.lines += lines * (status == 204)
            self.send_response(status)
            for header in {**headers, "Content-Length": len(body)}.items():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(body.encode())

        def log_message(self, *_):
            pass

    class Server(ThreadingHTTPServer):
        request_queue_size, block_on_close = 64, False

    with Server(("127.0.0.1", 0), Handler) as made:
        made.url, made.requests, made.lines = f"http://127.0.0.1:{made.server_port}/write?db=pmu", [], []
        made.reply = lambda lines: (204, {}, "")
        threading.Thread(target=made.serve_forever, args=(0.01,), daemon=True).start()
        yield made
        made.shutdown()


def test_the_lines_and_the_saved_position(server, tmp_path):
    keep(tmp_path, [1, frame(2, stat=0x8000), frame(3, stat=0xC000)], described=config("A B"))
    forwarded(tmp_path, server.url)
    assert server.lines == [
        "pmu,station=A\\ B,stream=main frequency_hz=60.25,rocof_hz_s=-0.5,stat=0i 1800000000016667000",
        "pmu,station=A\\ B,stream=main stat=32768i 1800000000033333000",
        "pmu,station=A\\ B,stream=main stat=49152i 1800000000050000000",
        "phasor,station=A\\ B,channel=BUS1\\ V1,stream=main magnitude=1,angle_deg=90.0000025,stat=0i "
        "1800000000016667000",
        "analog,station=A\\ B,channel=BUS1\\ DAMP,stream=main value=0.125,stat=0i 1800000000016667000",
    ]
    keep(tmp_path, range(4, 5004))
    assert forwarded(tmp_path, server.url).lines == 15_000 == len(set(server.lines)) - 5 and len(server.requests) < 8
    assert forwarded(tmp_path, server.url).lines == 0
    next(tmp_path.glob("influx/*.json")).write_text("{")
    assert forwarded(tmp_path, server.url).lines == 15_005


@pytest.mark.parametrize("status", [400, 422])
def test_a_rejected_line_does_not_block_the_rest_and_a_large_batch_is_cut(server, tmp_path, status):
    def reply(lines):
        is_bad = any("magnitude=77," in line for line in lines)
        return (413, {}, "") if len(lines) > 100 else (status, {}, "unable to parse") if is_bad else (204, {}, "")

    server.reply = reply
    keep(tmp_path, range(500))
    assert forwarded(tmp_path, server.url).rejected_lines == 1 and len(set(server.lines)) == 1499


@pytest.mark.parametrize(
    ("status", "retry_after", "wait_s"),
    [(400, "", 0), (401, "", 0), (404, "", 0), (307, "", 0), (500, "soon", 0), (429, "17", 17), (503, "date", 600)],
)
def test_a_refusal_of_everything_costs_no_line(server, tmp_path, status, retry_after, wait_s):
    header = formatdate(time.time() + 600, usegmt=True) if retry_after == "date" else retry_after
    server.reply = lambda lines: (status, {"Retry-After": header, "Location": "/elsewhere"}, "no")
    keep(tmp_path, range(100))
    with pytest.raises(OutageError, match=f"HTTP {status} no") as caught:
        forwarded(tmp_path, server.url)
    assert caught.value.retry_after_s == pytest.approx(wait_s, rel=0.3) and len(server.requests) < 10
    server.reply = lambda lines: (204, {}, "")
    assert forwarded(tmp_path, server.url).lines == len(server.lines) == 300


def refused_as_by_version_3(lines, is_bad):
    reason = "invalid column type for column 'magnitude'"
    data = [
        {"error_message": reason, "line_number": number, "original_line": line[:20]}
        for number, line in enumerate(lines, 1)
        if is_bad(line)
    ]
    return (
        (400, {}, json.dumps({"error": "partial write of line protocol occurred", "data": data}))
        if data
        else (204, {}, "")
    )


def test_version_3s_refusals_are_counted_by_the_line_and_a_whole_one_is_an_outage(server, tmp_path):
    keep(tmp_path, range(4000))
    server.reply = lambda lines: refused_as_by_version_3(lines, lambda line: True)
    with pytest.raises(OutageError, match="refuses every line"):
        forwarded(tmp_path, server.url)
    server.reply = lambda lines: refused_as_by_version_3(lines, lambda line: line.startswith("phasor"))
    progress = forwarded(tmp_path, server.url)
    assert (progress.lines, progress.rejected_lines) == (12_000, 4000)


def test_lines_that_are_too_old_for_the_database_do_not_block_newer_ones(server, tmp_path):
    keep(tmp_path, range(6000))
    oldest_ns = (EPOCH_S + 50) * 10**9
    server.reply = lambda lines: refused_as_by_version_3(lines, lambda line: int(line.split()[-1]) < oldest_ns)
    assert forwarded(tmp_path, server.url).rejected_lines == 3 * 3000


def test_a_stream_whose_every_line_is_too_old_blocks_no_other(server, tmp_path):
    for name in ("a", "z"):
        keep(tmp_path, range(-(10**9), 3000 - 10**9), name=name)
    keep(tmp_path, range(3000), name="good")
    server.reply = lambda lines: refused_as_by_version_3(lines, lambda line: int(line.split()[-1]) < EPOCH_S * 10**9)
    assert forwarded(tmp_path, server.url).rejected_lines == 18_000 and len(set(server.lines)) == 9000


def test_a_wrong_time_replaces_no_right_point_and_a_withdrawal_reaches_the_database(processes, tmp_path):
    database, archive = Influx(processes, tmp_path).start(), TurnedArchive(tmp_path / "archive")
    archive.record(0, 2, archive.stream("main", config()))
    forwarded(archive.folder, database.url)
    archive.stream_writer("main").withdraw(30, [PmuIdentity.of(decode(config()).pmus[0])])
    archive.record(1, 3, archive.stream("main", config(), has_wrong_time=True))
    forwarded(archive.folder, database.url)
    for measurement in ("pmu", "phasor", "analog"):
        (found,) = database.query(f"SELECT stat FROM {measurement}")
        assert [stat for _, stat in found["values"]] == [0] * 90 + [0xC000] * 30 + [0x2000] * 60


def test_a_database_that_answers_only_at_its_flush_gets_many_requests_at_once(server, tmp_path):
    """It flushes for a lone request until the sender has seen that it works, and then only for sixteen."""
    keep(tmp_path, range(24 * 1842))
    arrivals, flush = itertools.count(1), threading.Barrier(16)

    def reply(lines):
        if 8 < next(arrivals) <= 24:
            flush.wait(PATIENCE_S)
        return 204, {}, ""

    server.reply = reply
    assert forwarded(tmp_path, server.url).lines == len(set(server.lines)) == 3 * 24 * 1842 and not flush.broken


@pytest.mark.parametrize("seed", range(3))
def test_no_line_is_lost_when_any_of_the_requests_under_way_fails(server, tmp_path, seed):
    for name in ("a", "b"):
        keep(tmp_path, range(12_000), name=name)
    draw, outages = random.Random(seed), 0
    server.reply = lambda lines: (503, {}, "") if draw.random() < 0.3 else (204, {}, "")
    while True:
        try:
            forwarded(tmp_path, server.url)
            break
        except OutageError:
            outages += 1
    assert outages and len(set(server.lines)) == 72_000


def test_influxdb_1_takes_a_user_and_a_password_from_the_token_file(processes, tmp_path):
    database, folder = Influx(processes, tmp_path).start("auth-enabled = true\n"), tmp_path / "archive"
    keep(folder, range(50))
    (tmp_path / "token").write_text("me:wrong\n")
    with pytest.raises(OutageError, match="401"):
        forwarded(folder, database.url, token_file=str(tmp_path / "token"))
    (tmp_path / "token").write_text("me:p:ss word\n")
    assert forwarded(folder, database.url, token_file=str(tmp_path / "token")).lines == 150
    assert len(database.frequencies()) == 50


def test_damage_and_retention_are_losses_that_block_nothing(server, tmp_path):
    for first in (0, 10, 20):
        keep(tmp_path, range(first, first + 10))
        if not first:
            forwarded(tmp_path, server.url)
    first, second, third = segments(tmp_path)
    first.unlink()
    second.unlink()
    third.write_bytes(third.read_bytes().replace(frame(25), bytes(200_000)))
    progress = forwarded(tmp_path, server.url)
    assert (progress.lines, progress.losses) == (27, 2)


@pytest.mark.slow
def test_no_secret_reaches_the_log_the_page_or_a_command_line(server, daemon, tmp_path):
    (tmp_path / "token").write_text(f"\ufeff{TOKEN}\r\n")
    server.reply = lambda lines: (401, {}, f"bad token {TOKEN}")
    v3 = server.url.replace("/write", "/api/v3/write_lp")
    with_password = server.url.replace("//", f"//me:{TOKEN}@") + f"2&p={TOKEN}"
    daemon.archiving(
        [{"url": server.url, "token_file": "token"}, {"url": v3, "token_file": "token"}, {"url": with_password}]
    )
    daemon.start()
    wait_for(lambda: daemon.log.count("HTTP 401 bad token ***") == 3)
    shown = [daemon.log, *(daemon.get(route)[1] for route in ("/readyz", "/metrics", "/status.json"))]
    children = ["ps", "-o", "pid=,args=", "--ppid", str(daemon.process.pid)]
    shown.append(subprocess.check_output(children, text=True))
    assert not any(TOKEN in text for text in shown) and shown[-1].count("pmud.base.worker") >= 3
    assert {each for _, each in server.requests} == {f"Token {TOKEN}", f"Bearer {TOKEN}", "Basic bWU6czNjcjN0LXQwa2Vu"}
    daemon.process.kill()
    states = ["ps", "-o", "stat=", "-p", ",".join(line.split()[0] for line in shown[-1].splitlines())]
    wait_for(
        lambda: not re.search("^[^Z]", subprocess.run(states, capture_output=True, text=True).stdout, re.MULTILINE)
    )


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"influx": [{"url": "http://127.0.0.1/write"}]}, "influx: it needs the archive"),
        ({"archive": {}, "influx": [{"url": f"127.0.0.1/write?p={TOKEN}"}]}, "influx[0].url: write it like"),
        ({"archive": {}, "influx": [{"url": "http://127.0.0.1/write?precision=s"}]}, "remove precision"),
        ({"archive": {}, "influx": [{"url": "http://127.0.0.1/write", "token": TOKEN}]}, "did you mean 'token_file'"),
    ],
)
def test_a_bad_table_is_explained_without_its_secret(daemon, tables, message):
    daemon.tables = tables
    with pytest.raises(InputError) as caught:
        load_plan(daemon.configure())
    assert message in str(caught.value) and TOKEN not in str(caught.value)
