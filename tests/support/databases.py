"""Real databases, each in a process of its own."""

import json
import subprocess
import urllib.parse
import urllib.request

from tests.support.daemon import http_get, wait_for
from tests.support.needs import program
from tests.support.ports import free_port


class Database:
    def __init__(self, processes, folder):
        self.processes, self.folder, self.address = processes, folder, f"127.0.0.1:{free_port()}"
        self.url = f"http://{self.address}/write?db=pmu"

    def launch(self, command):
        self.process = self.processes.start(command, cwd=self.folder, stderr=subprocess.DEVNULL)
        wait_for(lambda: http_get(f"http://{self.address}/ping")[0] == 204, "the database")

    def stop(self):
        self.process.terminate()
        self.process.wait(60)


class Influx(Database):
    def start(self, more=""):
        (self.folder / "influx.conf").write_text(
            f'reporting-disabled = true\nbind-address = "127.0.0.1:{free_port()}"\n[meta]\ndir = "meta"\n'
            f'[data]\ndir = "data"\nwal-dir = "wal"\n[http]\nbind-address = "{self.address}"\n{more}'
        )
        self.launch([program("influxd"), "-config", "influx.conf"])
        self.query("CREATE USER me WITH PASSWORD 'p:ss word' WITH ALL PRIVILEGES")
        self.query("CREATE DATABASE pmu")
        return self

    def query(self, text):
        form = urllib.parse.urlencode({"db": "pmu", "epoch": "ns", "q": text}).encode()
        with urllib.request.urlopen(f"http://{self.address}/query?u=me&p=p:ss+word", form) as reply:
            (result,) = json.load(reply)["results"]
        assert "error" not in result, result
        return result.get("series", [])

    def frequencies(self):
        found = self.query("SELECT frequency_hz FROM pmu GROUP BY station")
        return {(each["tags"]["station"], round(ns * 60 / 1e9)): hz for each in found for ns, hz in each["values"]}


class Victoria(Database):
    def start(self):
        self.launch([program("victoria-metrics"), "-storageDataPath=data", f"-httpListenAddr={self.address}"])
        return self

    def frequencies(self):
        http_get(f"http://{self.address}/internal/force_flush")
        found = map(json.loads, http_get(f"http://{self.address}/api/v1/export?match=pmu_frequency_hz")[1].splitlines())
        return {
            (each["metric"]["station"], round(ms * 60 / 1e3)): hz
            for each in found
            for ms, hz in zip(each["timestamps"], each["values"], strict=True)
        }
