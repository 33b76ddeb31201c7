"""What is valid in a configuration, but probably not meant. `pmud check` prints these, and the daemon logs them."""

import os
from collections.abc import Iterator

from pmud.adc.daqopen import SLOWEST_RATED_PRESCALER
from pmud.base.samples import DAY_S
from pmud.c37118 import wire
from pmud.config.plan import Plan
from pmud.config.schema import PmuSettings
from pmud.config.storage import state_folder_advice
from pmud.config.stream_plan import StreamPlan
from pmud.linux.network import interface_index


def remarks(plan: Plan) -> Iterator[str]:
    """The warnings about a plan."""
    for pmu in plan.settings.pmu:
        yield from (f"{pmu.station}: {remark}" for remark in _of_pmu(pmu))
    for stream in plan.streams.values():
        yield from (f"stream {stream.settings.label}: {remark}" for remark in _of_stream(stream))
    if plan.pmus and not plan.streams:
        yield "there is no [[stream]], so the local PMUs' frames are neither sent nor archived"
    for device in plan.settings.device:
        if device.transport == "spontaneous" and not device.allow and not device.address.host.startswith("127."):
            yield f"{device.name}: anyone who can reach {device.address} can send in its name; set allow"
    http = plan.settings.http
    if http and http.password_file and not http.tls and not http.listen.ip.is_loopback:
        yield "http: the password can be read on the network; set tls"
    if plan.settings.archive:
        limits = plan.settings.archive_limits
        if (room_s := (limits.total_bytes - limits.record_bytes) / max(1, plan.bytes_per_s)) < limits.keep_s:
            yield f"archive: max_gb holds {room_s / DAY_S:.3g} days of frames, which is less than keep_days"
        if advice := state_folder_advice(plan.settings.archive.path):
            yield f"archive: {advice}"


def remarks_on_reload(plan: Plan) -> Iterator[str]:
    """The further warnings that hold only for a reload."""
    if folder := os.environ.get("CREDENTIALS_DIRECTORY"):
        paths = [each.token_file for each in plan.settings.influx]
        paths += [path for each in plan.settings.stream if each.tls for _, path in each.tls]
        paths += [path for each in plan.settings.device if each.tls for _, path in each.tls]
        if http := plan.settings.http:
            paths += [http.password_file, *(path for _, path in http.tls or ())]
        if any(path and path.is_relative_to(folder) for path in paths):
            yield "systemd copies credentials only at the start; for a new key, token or password, restart the service"


def absences(plan: Plan) -> Iterator[str]:
    """The interfaces, devices and files that are missing now. They may still appear before the daemon needs them."""
    owners = [(pmu.station, pmu.source.interface, pmu.source.port_path) for pmu in plan.settings.pmu]
    owners += [(f"stream {stream.label}", stream.interface, None) for stream in plan.settings.stream]
    owners += [(each.name, each.interface, None) for each in plan.settings.device]
    for owner, interface, device in owners:
        if interface and not interface_index(interface):
            yield f"{owner}: the interface {interface} does not exist now; `ip link` lists those that do"
        if device and not os.path.exists(device):
            yield f"{owner}: the device {device} does not exist now; look under /dev/serial/by-id/"
    for influx in plan.settings.influx:
        if influx.token_file and not os.path.exists(influx.token_file):
            yield f"influx: {influx.token_file} does not exist now, and the daemon will not start without it"


def _of_pmu(pmu: PmuSettings) -> Iterator[str]:
    source = pmu.source
    board = pmu.source.board
    if board and board.prescaler > SLOWEST_RATED_PRESCALER:
        least_hz = board.rate_hz * (board.prescaler + 1) / (SLOWEST_RATED_PRESCALER + 1)
        yield f"the board's converter will run under its rated 1 MHz; set sample_rate to {least_hz:.0f} or more"
    for feature in pmu.features:
        yield from feature.remarks(pmu)
    for circuit in pmu.circuit if source.format == "sv" else ():
        if circuit.kind == "voltage" and circuit.scale is None and max(circuit.channels) < 4:
            yield f'{circuit.name} is read as voltages, but 9-2LE has currents there; if so, set kind = "current"'


def _of_stream(stream: StreamPlan) -> Iterator[str]:
    stations: dict[bytes, str] = {}
    for pmu in stream.config.pmus:
        short = wire.short_name(pmu.station)
        shown = f"CFG-2 has 16 ASCII characters for a name, so {pmu.station} becomes {short.decode().rstrip()!r}"
        if short in stations:
            yield f"{shown}, as does {stations[short]}; make the names differ early"
        elif not pmu.station[: wire.SHORT_NAME_BYTES].isascii():
            yield f"{shown}; use ASCII, or have the PDC ask for CFG-3"
        stations.setdefault(short, pmu.station)
    if len({pmu.nominal_hz for pmu in stream.config.pmus}) > 1:
        yield "it mixes 50 and 60 Hz PMUs, whose angles cannot be compared"
