"""The API, of a daemon and of `pmud serve`."""

import csv
import io
import os
import shutil
import socket
import urllib.parse
import urllib.request
import zipfile

import comtrade
import numpy as np
import pyarrow.parquet
import pytest

from pmud.archive.export import downloads
from pmud.archive.history.library import Folders
from pmud.base.errors import InputError
from pmud.base.instants import TimeSpan
from tests.support.daemon import PATIENCE_S, pmu_table, pmud, wait_for
from tests.support.history import api, serve, write_station
from tests.support.needs import ROOT
from tests.support.waves import EPOCH_S, NS


def download(port, **parameters):
    url = f"http://127.0.0.1:{port}/api/v1/export?{urllib.parse.urlencode(parameters)}"
    with urllib.request.urlopen(url, timeout=PATIENCE_S) as reply:
        return io.BytesIO(reply.read())


def unzipped(bundle, folder):
    zipfile.ZipFile(bundle).extractall(folder)
    return comtrade.load(str(next(folder.glob("*.cfg"))))


def ramp(folder, seconds):
    count = np.arange(50 * seconds)
    write_station(folder, "main", EPOCH_S * 50 + count, 50, 0, np.column_stack([count, *[np.sin(count)] * 3]))


@pytest.mark.slow
def test_a_copied_archive_is_served_and_gets_its_index(processes, tmp_path):
    ramp(archive := tmp_path / "archive", 3000)
    before = {path: path.read_bytes() for path in archive.rglob("*.c37")}
    port = serve(processes, archive)
    wait_for(lambda: list(archive.glob("history/main/*.index")))
    span = {"from": "2027-01-15T09:00:01+01:00", "to": EPOCH_S + 1.1}
    found = api(port, "series", stream="main", column=["ALDER VA magnitude", "ALDER stat"], **span)[1]
    assert [each["mean"] for each in found["series"]] == [[50, 51, 52, 53, 54], [0] * 5]
    assert api(port, "stations")[1]["stations"] == [{"name": "ALDER", "idcode": 1, "stream": "main"}]
    rows = list(csv.DictReader(io.TextIOWrapper(download(port, **span))))
    table = pyarrow.parquet.read_table(download(port, format="parquet", **span))
    record = unzipped(download(port, format="comtrade", **span), tmp_path)
    volts = [
        [float(row["ALDER VA magnitude"]) for row in rows],
        table["ALDER VA magnitude"].to_pylist(),
        list(record.analog[2]),
    ]
    assert volts == [[50, 51, 52, 53, 54]] * 3 and before == {path: path.read_bytes() for path in before}
    for route, parameters, status, words in [
        ("series", {"colum": "x"}, 400, "did you mean 'column'"),
        ("series", {"column": "x", "points": "many"}, 400, "points"),
        ("series", {"column": "x", "from": "03:12"}, 400, "from"),
        ("events", {"kind": "x"}, 400, "choose from"),
        ("export", {"format": "xls"}, 400, "choose from"),
        ("export", {"to": 5}, 400, "no frame"),
        ("export", {"record": "../pmud-archive"}, 404, "no such record"),
    ]:
        refused = api(port, route, **parameters)
        assert refused[0] == status and words in refused[1]["error"]


@pytest.mark.slow
def test_a_third_download_is_refused_until_one_ends_and_queries_go_on(processes, tmp_path):
    ramp(tmp_path / "archive", 6000)
    port, links = serve(processes, tmp_path / "archive"), []
    for _ in range(2):
        links.append(link := processes.stack.enter_context(socket.socket()))
        link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        link.connect(("127.0.0.1", port))
        link.sendall(b"GET /api/v1/export HTTP/1.1\r\nHost: localhost\r\n\r\n")
    assert [link.recv(12) for link in links] == [b"HTTP/1.1 200"] * 2
    assert api(port, "export", dry_run=1)[0] == 429 and api(port, "series", column="ALDER stat")[0] == 200
    links[0].close()
    wait_for(lambda: api(port, "export", dry_run=1)[0] == 200)


def test_a_download_past_the_limit_is_refused_before_it_begins(tmp_path, monkeypatch):
    ramp(tmp_path, 3000)
    monkeypatch.setattr(downloads, "MAX_FRAME_BYTES", 1 << 20)
    query = downloads.ExportQuery(None, TimeSpan((EPOCH_S + 550) * NS, (EPOCH_S + 650) * NS), "csv", 2013)
    assert downloads.check_export(Folders.of(tmp_path), query) == "main"
    with pytest.raises(InputError, match="too long"):
        downloads.check_export(Folders.of(tmp_path), query._replace(span=query.span._replace(end_ns=2**62)))


def test_a_record_as_comtrade_1999_has_the_same_samples(tmp_path):
    (path,) = ROOT.glob("tests/stored/archive-1/records/*.cfg")
    (tmp_path / "read").mkdir()
    old, new = unzipped(downloads.export_record(path, tmp_path).path, tmp_path / "read"), comtrade.load(str(path))
    assert (old.rev_year, old.analog_channel_ids, old.trigger_timestamp) == (
        "1999",
        new.analog_channel_ids,
        new.trigger_timestamp,
    )
    assert np.array(old.analog) == pytest.approx(np.array(new.analog), abs=float(np.ptp(new.analog)) / 65000)


@pytest.mark.slow
def test_an_archive_whose_index_cannot_be_written_is_still_served(processes, tmp_path):
    archive = shutil.copytree(ROOT / "tests/stored/archive-1", tmp_path / "archive")
    os.symlink(tmp_path / "nowhere/at/all", archive / "history")
    port = serve(processes, archive)
    (event,) = api(port, "events")[1]["events"]
    assert api(port, "record", name=event["record"])[1]["station"] == "NORTH"
    assert api(port, "series", column="NORTH frequency_hz")[0] == 200
    refused = pmud("serve", tmp_path)
    assert refused.returncode == 2 and "not an archive" in refused.stderr


@pytest.mark.slow
def test_a_daemons_events_outlast_its_restart(daemon):
    def conditions():
        return api(daemon.http_port, "events", kind="condition", station="NORTH")[1]["events"]

    daemon.start([pmu_table(daemon.udp_source())])
    assert (
        wait_for(conditions)[0]["name"] == "no_samples" and "[archive]" in api(daemon.http_port, "series")[1]["error"]
    )
    for count in (1, 2):
        daemon.process.terminate()
        daemon.process.wait()
        daemon.archiving().start([pmu_table(daemon.udp_source())])
        wait_for(lambda count=count: len(conditions()) == count)
    assert [each["end"] is None for each in conditions()] == [True, False]
