"""Long archives, written straight into segments, and `pmud serve` to ask about them."""

import json
import urllib.parse
from binascii import crc_hqx

import numpy as np

from pmud.archive import layout
from pmud.c37118 import ConfigFrame, encode
from pmud.c37118.model import PhasorChannel, PmuConfig
from tests.support.daemon import PMUD, http_get, wait_for
from tests.support.devices import Model, config_frame
from tests.support.ports import free_port
from tests.support.waves import EPOCH_S


def frame_type(values):
    head = [("head", ">u2"), ("size", ">u2"), ("idcode", ">u2"), ("second", ">u4"), ("fraction", ">u4")]
    return np.dtype([*head, ("stat", ">u2"), ("values", ">f4", (values,)), ("checksum", ">u2")])


def frames_of(numbers, rate, stats, values):
    """Of one PMU with polar floats. The values are frames x (each magnitude and angle, frequency, ROCOF, analogs)."""
    rows = np.zeros(len(numbers), frame_type(values.shape[1]))
    rows["head"], rows["size"], rows["idcode"], rows["stat"], rows["values"] = 0xAA01, rows.itemsize, 1, stats, values
    rows["second"], rows["fraction"] = numbers // rate, np.round(numbers % rate * 1e6 / rate)
    raw, size = rows.tobytes(), rows.itemsize
    rows["checksum"] = [crc_hqx(raw[start : start + size - 2], 0xFFFF) for start in range(0, len(raw), size)]
    return rows


def write_segment(archive, stream, config, rows):
    folder = layout.stream_folder(archive, stream)
    folder.mkdir(parents=True, exist_ok=True)
    (archive / layout.MARKER).write_text("pmud archive, version 1\n")
    sequence = 1 + max(
        (int(each.name[:10]) for each in layout.entries(folder) if each.name.endswith(".c37")), default=0
    )
    segment = layout.new_segment(folder, sequence, int(rows["second"][0]), layout.config_checksum(config))
    segment.path.write_bytes(config + rows.tobytes())
    segment.spare.write_bytes(config)
    return segment.path


def write_station(archive, stream, numbers, rate, stats, values, station="ALDER", channels=("VA",)):
    """In segments that keep the rules of the archive's layout. Gives their paths."""
    config, rows = config_frame(1, [Model(station, 1, channels)], rate=rate), frames_of(numbers, rate, stats, values)
    seconds, paths, first = numbers // rate, [], 0
    while first < len(rows):
        rest = seconds[first : first + 1000 * rate]
        fits = (rest < rest[0] + layout.SEGMENT_S) & (rest >= np.maximum.accumulate(rest) - layout.SLACK_S)
        end = first + (len(rest) if fits.all() else int(fits.argmin()))
        paths.append(write_segment(archive, stream, config, rows[first:end]))
        first = end
    return paths


def write_at(folder, stream, times_s, rate, size=1, degrees=0, stats=0, base=10**6, hz=50, is_current=False):
    """One segment of a station "S", with frames at exactly these times."""
    pmu = PmuConfig("S", 1, hz, (PhasorChannel("CH", is_current),), format=15)
    values = np.zeros((len(times_s), 4))
    values[:, 0], values[:, 1] = size, np.radians(degrees)
    counts = np.round(times_s * base).astype(np.int64)
    rows = frames_of((EPOCH_S + counts // base) * 10**6 + counts % base, 10**6, stats, values)
    write_segment(folder, stream, encode(ConfigFrame(1, (pmu,), rate, 2, base)), rows)


def ticks(first_s, end_s, rate):
    return np.arange(first_s * rate, end_s * rate) / rate


def api(port, route, **parameters):
    """The status, and the reply."""
    status, text = http_get(f"http://127.0.0.1:{port}/api/v1/{route}?{urllib.parse.urlencode(parameters, True)}")
    return status, json.loads(text)


def serve(processes, archive, *options):
    port = free_port()
    processes.start([*PMUD, "serve", archive, "--listen", f"127.0.0.1:{port}", *options])
    wait_for(lambda: http_get(f"http://127.0.0.1:{port}/healthz")[0] == 200, "pmud serve")
    return port
