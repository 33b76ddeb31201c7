"""The real daemon in a process of its own, and a PDC to read it."""

import json
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request

from prometheus_client.parser import text_string_to_metric_families

from pmud.c37118 import CommandFrame, DataFrame, FrameReader, encode
from tests.support.ports import free_port

PMUD = [sys.executable, "-m", "pmud"]
# Only a failing test waits this long.
PATIENCE_S = 120


def wait_for(condition, what="the condition"):
    deadline_s = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline_s, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


def pmud(*arguments, **options):
    return subprocess.run([*PMUD, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options)


def sabotaged(statement):
    """The daemon with one function replaced. `trip` is true once the test has sent SIGUSR2."""
    script = "import signal, time\ntrip = []\nsignal.signal(signal.SIGUSR2, lambda *_: trip.append(1))\n"
    return [sys.executable, "-c", f"{script}{statement}\nfrom pmud.cli import main\nmain()"]


def toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml(each)}" for key, each in value.items() if each is not None) + " }"
    return "[" + ", ".join(map(toml, value)) + "]" if isinstance(value, list) else json.dumps(value, ensure_ascii=False)


def write_config(path, **tables):
    path.write_text("".join(f"{key} = {toml(value)}\n" for key, value in tables.items()))
    return path


def pmu_table(source=None, station="NORTH", idcode=1, nominal_hz=60, circuit=None, **keys):
    circuit = circuit or [{"name": "BUS1", "channels": [0, 1, 2], "rated": 7200}]
    source = source or {"type": "simulated"}
    return {
        "station": station,
        "idcode": idcode,
        "nominal_hz": nominal_hz,
        "source": source,
        "circuit": circuit,
        **keys,
    }


def http_get(url):
    try:
        with urllib.request.urlopen(url, timeout=PATIENCE_S) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return None, ""


class Processes:
    def __init__(self, stack):
        self.stack = stack

    def start(self, command, **options):
        process = self.stack.enter_context(subprocess.Popen(list(map(str, command)), **options))
        self.stack.callback(process.kill)
        return process

    def simulate(self, *arguments, prefix=()):
        return self.start([*prefix, *PMUD, "simulate", "--duration", PATIENCE_S, *arguments])


class Daemon:
    def __init__(self, processes, folder):
        self.processes, self.path, self._log = processes, folder / "pmud.toml", folder / "pmud.log"
        self.port, self.adc_port, self.http_port = free_port(), free_port(), free_port()
        self.adc = f"127.0.0.1:{self.adc_port}"
        self.process, self.tables, self.http = None, {}, {}
        self.archive = folder / "archive"

    def udp_source(self, wire_format="native", **keys):
        return {"type": "udp", "listen": self.adc, "format": wire_format, **keys}

    def stream(self, **keys):
        """The long wait keeps a busy test machine from turning late samples into missing ones."""
        return {"listen": f"127.0.0.1:{self.port}", "idcode": 1, "wait_ms": 1000, **keys}

    def configure(self, pmus=None, streams=None):
        http = {"listen": f"127.0.0.1:{self.http_port}", **self.http}
        return write_config(
            self.path,
            http=http,
            pmu=[pmu_table()] if pmus is None else pmus,
            stream=[self.stream()] if streams is None else streams,
            **self.tables,
        )

    def start(self, pmus=None, streams=None, arguments=(), command=PMUD, **options):
        with self._log.open("w") as log:
            arguments = ["run", self.configure(pmus, streams), *arguments]
            self.process = self.processes.start([*command, *arguments], stderr=log, **options)
        wait_for(lambda: "console at" in self.log or self.process.poll() is not None, "the daemon's start")
        assert self.process.poll() is None, self.log
        return self

    def archiving(self, influx=(), **keys):
        self.tables = {"archive": keys, "influx": list(influx)}
        return self

    def reload(self, pmus=None, streams=None):
        self.configure(pmus, streams)
        self.process.send_signal(signal.SIGHUP)

    @property
    def log(self):
        return self._log.read_text()

    def get(self, route):
        return http_get(f"http://127.0.0.1:{self.http_port}{route}")

    def wait_until_ready(self):
        wait_for(lambda: self.get("/readyz")[0] == 200, "good frames")
        return self

    def metric(self, name, **labels):
        """The sum over the samples that have these labels."""
        samples = [
            each for family in text_string_to_metric_families(self.get("/metrics")[1]) for each in family.samples
        ]
        values = [
            each.value for each in samples if each.name == f"pmud_{name}" and labels.items() <= each.labels.items()
        ]
        assert values, f"no metric {name} {labels}"
        return sum(values)

    def pdc(self, *commands, port=None, host="127.0.0.1", kind=socket.SOCK_STREAM, bind=None):
        link = self.processes.stack.enter_context(
            socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, kind)
        )
        if bind:
            link.bind((bind, 0))
        link.connect((host, port or self.port))
        return Pdc(link, *commands)


def command(code, idcode=1):
    return encode(CommandFrame(idcode, code))


class Pdc:
    def __init__(self, link, *commands):
        self.link, self.reader, self.received, self.frames, self._unread = link, FrameReader(), b"", [], []
        link.settimeout(PATIENCE_S)
        self.send(*commands)

    def send(self, *commands):
        for code in commands:
            self.link.sendall(command(code))

    def next(self):
        while not self._unread:
            data = self.link.recv(65536)
            assert data, "the daemon closed the connection"
            self.received += data
            self._unread += self.reader.feed(data)
        self.frames.append(self._unread.pop(0))
        return self.frames[-1]

    def until(self, condition):
        deadline_s = time.monotonic() + PATIENCE_S
        while not condition(frame := self.next()):
            assert time.monotonic() < deadline_s, "the expected frame never came"
        return frame

    def good(self, count=1):
        return [self.until(is_good) for _ in range(count)]

    def synchronised(self, count):
        """Only these vouch for their angles. A simulator that a busy machine stalls is timed by arrival for a while."""
        return [self.until(lambda frame: is_good(frame, stat_below=0x2000)) for _ in range(count)]

    def assert_unbroken(self, rate=60):
        numbers = [number(frame, rate) for frame in self.frames if isinstance(frame, DataFrame)]
        assert numbers == list(range(numbers[0], numbers[0] + len(numbers)))

    def is_closed(self):
        try:
            while self.link.recv(65536):
                pass
        except ConnectionError:
            pass
        return True


def is_good(frame, stat_below=0x4000):
    return isinstance(frame, DataFrame) and all(pmu.stat < stat_below for pmu in frame.pmus)


def number(frame, rate=60):
    """The frame's number since the epoch. Its timestamp must lie exactly on the grid."""
    place = round(frame.stamp.fraction * rate / 1e6)
    assert frame.stamp.fraction == round(place * 1e6 / rate)
    return frame.stamp.second * rate + place
