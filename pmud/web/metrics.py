"""The Prometheus metrics, and their values in the daemon's state."""

from collections.abc import Callable, Iterator

import numpy as np

from pmud import __version__
from pmud.base.conditions import ConditionKind
from pmud.base.features import provided
from pmud.base.instants import MonotonicNs
from pmud.c37118.status import DO_NOT_USE
from pmud.config.layout import QUANTITIES
from pmud.core import health
from pmud.core.recent import RECENT_S
from pmud.core.state import State, StreamState
from pmud.core.station import UNIT_NAMES, Station
from pmud.estimation import report

# Each metric's help. A name that ends in _total is a counter.
METRICS = {
    "build_info": "The release, in the label.",
    "host_clock_state": "1 for the state that the kernel gives for the host's clock.",
    "condition": "1 for each condition that holds now.",
    "condition_info": "Every condition that there can be, with its severity and remedy.",
    "config_reloads_total": "Configurations that were loaded on SIGHUP.",
    "config_reload_failed": "1 if the last reload was refused.",
    "nominal_frequency_hertz": "The grid's nominal frequency.",
    "frequency_hertz": "Frequency of the first voltage circuit.",
    "frequency_min_hertz": f"Least frequency of the last {RECENT_S} s.",
    "frequency_max_hertz": f"Greatest frequency of the last {RECENT_S} s.",
    "rocof_hertz_per_second": "Rate of change of frequency.",
    "damping_per_second": "Rate of decay of the magnitude.",
    "voltage_volts": "RMS voltage.",
    "voltage_min_volts": f"Least RMS voltage of the last {RECENT_S} s.",
    "voltage_max_volts": f"Greatest RMS voltage of the last {RECENT_S} s.",
    "voltage_rated_volts": "The circuit's rated phase voltage.",
    "current_amperes": "RMS current.",
    "current_min_amperes": f"Least RMS current of the last {RECENT_S} s.",
    "current_max_amperes": f"Greatest RMS current of the last {RECENT_S} s.",
    "current_rated_amperes": "The circuit's rated current.",
    "active_power_watts": "Fundamental active power, positive in the current's direction.",
    "reactive_power_vars": "Fundamental reactive power, positive while the current lags.",
    "voltage_unbalance_percent": "The negative sequence over the positive.",
    "signal_dead": "1 if there is no sinusoid to track.",
    "residual_decibels": "What the fitted sinusoid leaves of the samples, over that sinusoid.",
    "estimates_held_total": "Estimates whose frequency was predicted through a step, not measured.",
    "wiring_fault": "1 while the phases stand as this mistake would put them.",
    "source_up": "1 while usable samples or frames come.",
    "restarts_total": "Restarts of one PMU after an internal error.",
    "input_wild_blocks_total": "Blocks of one channel that were not used because of an impossible sample.",
    "input_packets_total": "Packets received from the ADC.",
    "input_samples_total": "Sampling instants that reached the estimator.",
    "input_losses_total": "Packets that were lost or not used, by cause.",
    "input_skipped_bytes_total": "Serial bytes skipped in search of a packet.",
    "input_sample_rate_hertz": "The ADC's rate, as corrected by the clock model.",
    "input_time_jumps_total": "Lasting jumps of the samples' time or rate.",
    "estimator_estimates_total": "Windows estimated, for all signals.",
    "estimator_iterations_total": "Iterations beyond each estimate's first pass.",
    "clock_locked": "1 while the samples' time is synchronised to UTC.",
    "clock_error_seconds": "Stated bound on the samples' time error; +Inf if unknown.",
    "device_up": "1 while usable frames come from the device.",
    "device_station_info": "Which device a station belongs to, and its IDCODE.",
    "device_frames_total": "Data frames taken from the device.",
    "device_frames_expected_total": "Data frames that it should have sent.",
    "device_frames_missing_total": "Those that had not come 2 s later.",
    "device_completeness_ratio": f"The share of the expected frames that came, over {RECENT_S} s.",
    "device_latency_seconds": f"Mean time from a frame's timestamp to its arrival, over {RECENT_S} s.",
    "device_latency_max_seconds": "The greatest of the same.",
    "device_connections_total": "Connections made to the device.",
    "device_faults_total": "Input from the device that was not used, by cause.",
    "frames_total": "Data frames made.",
    "frames_invalid_total": "Frames in which a station's data was not good, by cause.",
    "frames_late_total": "Frames that left after the class's latency limit.",
    "frame_latency_limit_seconds": "The class's latency limit.",
    "data_valid": "1 if the station's data was good in the last frame.",
    "stream_time_jumps_total": "Jumps of the stream's timestamps.",
    "clients": "Connected PDCs.",
    "clients_expected": "1 for a stream that PDCs must connect to.",
    "client_faults_total": "Refused or dropped clients and ignored input, by cause.",
    "archive_bytes": "The size of the archive: its frames, records, events and index.",
    "archive_kept_seconds": "The length of the archive's longest stream, at the last pruning.",
    "archive_frames_total": "Frames written to the archive.",
    "archive_frames_lost_total": "Frames that found no room while they waited for the disk.",
    "archive_records_lost_total": "Waveform records that found no room.",
    "influx_lines_total": "Lines sent to the database.",
    "influx_lines_rejected_total": "Lines that the database would not take.",
    "influx_backlog_bytes": "About how much of the archive is still to be sent.",
}
METRICS |= {name: text for each in provided("live", "FEATURE").values() for name, text in each.metrics.items()}

Sample = tuple[str, dict[str, str], float]


def samples(state: State, clock: Callable[[], MonotonicNs]) -> Iterator[Sample]:
    """The value of every metric.

    The work loop may run between any two, and a reload may come then. So what changes is copied first.
    """
    yield "build_info", {"version": __version__}, 1
    for name in ("synchronised", "unsynchronised", "unknown"):
        yield "host_clock_state", {"state": name}, state.host.kernel.state == name
    yield "config_reloads_total", {}, state.reloads
    yield "config_reload_failed", {}, bool(state.reload_refusal)
    for kind in ConditionKind:
        yield "condition_info", {"condition": kind.label, "severity": kind.severity.value, "remedy": kind.remedy}, 1
    for kind, station, label in dict.fromkeys((c.kind, c.station, c.stream) for c in health.conditions(state, clock())):
        labels = {"condition": kind.label, "severity": kind.severity.value, "station": station, "stream": label}
        yield "condition", labels, 1
    for each in list(state.stations.values()):
        now_ns = clock()
        of_features = [reading for part in each.parts.values() for reading in part.readings()]
        for name, labels, value in [*_input(each, now_ns), *_measurements(each, now_ns), *of_features]:
            yield name, {"station": each.name, **labels}, value
    for device in list(state.devices.values()):
        for name, labels, value in list(device.readings(clock())):
            yield name, {"device": device.name, **labels}, value
    for stream in list(state.streams.values()):
        yield from list(_stream(stream))
    yield from _storage(state)


def _storage(state: State) -> Iterator[Sample]:
    if archive := state.archive:
        yield "archive_bytes", {}, archive.size
        yield "archive_kept_seconds", {}, archive.contents.duration_s
        yield "archive_frames_total", {}, archive.frames_written
        yield "archive_frames_lost_total", {}, archive.frames_lost
        yield "archive_records_lost_total", {}, archive.records_lost
    for url, progress in list(state.influx.items()):
        yield "influx_lines_total", {"url": url}, progress.lines
        yield "influx_lines_rejected_total", {"url": url}, progress.rejected_lines
        yield "influx_backlog_bytes", {"url": url}, progress.backlog_bytes


def _input(station: Station, now_ns: MonotonicNs) -> Iterator[Sample]:
    yield "source_up", {}, station.is_up(now_ns)
    yield "clock_error_seconds", {}, station.input_status(now_ns).time_error_s
    yield from station.readings(now_ns)


def _measurements(station: Station, now_ns: MonotonicNs) -> Iterator[Sample]:
    layout = station.layout
    window = station.recent.window(now_ns)
    lead = station.layout.lead.main_row
    now = window[-1]
    least = np.fmin.reduce(window)
    greatest = np.fmax.reduce(window)
    yield "nominal_frequency_hertz", {}, layout.nominal_hz
    yield "frequency_hertz", {}, now[lead, report.FREQUENCY]
    yield "frequency_min_hertz", {}, least[lead, report.FREQUENCY]
    yield "frequency_max_hertz", {}, greatest[lead, report.FREQUENCY]
    yield "rocof_hertz_per_second", {}, now[lead, report.ROCOF]
    yield "damping_per_second", {}, now[lead, report.DAMPING]
    for each in layout.derived:
        yield QUANTITIES[each.quantity][2], {"circuit": each.circuit}, float(each.of(now))
    for circuit in layout.circuits.values():
        unit = UNIT_NAMES[circuit.unit]
        if circuit.rated:
            yield f"{circuit.kind}_rated_{unit}", {"circuit": circuit.name}, circuit.rated
        for signal, row in circuit.rows.items():
            labels = {"circuit": circuit.name, "signal": signal}
            yield f"{circuit.kind}_{unit}", labels, now[row, report.MAGNITUDE]
            yield f"{circuit.kind}_min_{unit}", labels, least[row, report.MAGNITUDE]
            yield f"{circuit.kind}_max_{unit}", labels, greatest[row, report.MAGNITUDE]
            if signal not in ("neg", "zero"):
                yield "signal_dead", labels, now[row, report.FLAGS] == report.DEAD
                yield "residual_decibels", labels, now[row, report.RESIDUAL]


def _stream(stream: StreamState) -> Iterator[Sample]:
    label = {"stream": stream.plan.settings.label}
    yield "frames_total", label, stream.frames
    yield "frames_late_total", label, stream.late_frames
    if stream.plan.local:
        yield "frame_latency_limit_seconds", label, stream.plan.latency_limit_s
    yield "stream_time_jumps_total", label, stream.time_jumps
    yield "clients", label, len(stream.clients)
    yield "clients_expected", label, stream.plan.settings.transport != "spontaneous"
    for cause, count in stream.faults.items():
        yield "client_faults_total", {**label, "cause": cause}, count
    for station, stat in list(stream.stats.items()):
        yield "data_valid", {**label, "station": station}, not stat & DO_NOT_USE
    for (station, cause), count in list(stream.invalid.items()):
        yield "frames_invalid_total", {**label, "station": station, "cause": cause}, count
