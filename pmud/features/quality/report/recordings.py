"""Measures the power quality of recorded waveforms."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from pmud.base.errors import InputError
from pmud.base.files import suggest
from pmud.estimation import Circuit
from pmud.features.quality.meter.meter import Meter
from pmud.features.quality.model import Measured, Results, Setup
from pmud.features.quality.report.choices import PerCircuit, fitting_ratings
from pmud.features.quality.report.findings import Findings, by_circuit
from pmud.features.quality.report.healthy_level import healthy_level
from pmud.formats.model import Recording
from pmud.formats.units import ChannelKind, names_a_quantity
from pmud.offline.account import SampleAccount
from pmud.offline.discovery import Found
from pmud.offline.opening import OpenedRecording

Say = Callable[[str], None]


def _with_kinds(found: Sequence[Found], kinds: PerCircuit[ChannelKind], say: Say) -> Iterator[Circuit]:
    """A kind without a name is for the circuits whose file says nothing of theirs, or else for all."""
    kinds.check_names([each.circuit.name for each in found])
    unknown = [each for each in found if each.channels[0].measures not in ("voltage", "current")]
    for each in found:
        usual = kinds.usual if each in unknown or not unknown else None
        if kind := kinds.by_name(each.circuit.name) or usual:
            yield replace(each.circuit, kind=kind)
            continue
        if each in unknown:
            say(f"{each.circuit.name}: neither a unit nor a name says what it is; it is taken as a voltage (--kind)")
        yield each.circuit


def _voltage_of(current: Circuit, circuits: Sequence[Circuit]) -> str | None:
    """The voltage whose name says the same place and phase. Another may be that of a transformer's other side."""
    voltages = [each.name for each in circuits if each.kind == "voltage"]
    fitting = [name for name in voltages if _place(name) == _place(current.name)]
    return fitting[0] if len(fitting) == 1 else None


def _place(name: str) -> str:
    """A circuit's name, without the words and the letters that say what it measures."""
    words = (each for each in re.findall(r"[^\W_]+", name.lower()) if not names_a_quantity(each))
    return re.sub("[uvi]", "", "".join(words))


def _currents(circuits: Sequence[Circuit], chosen: PerCircuit[str], say: Say) -> Iterator[Measured]:
    currents = [each for each in circuits if each.kind == "current"]
    voltages = [each.name for each in circuits if each.kind == "voltage"]
    by_name = {each.name: each for each in circuits}
    chosen.check_names([each.name for each in currents])
    for current in currents:
        voltage = chosen.by_name(current.name) or chosen.usual or _voltage_of(current, circuits)
        if voltage and voltage not in voltages:
            raise InputError(f"--voltage: there is no such voltage as {voltage!r}; {suggest(voltage, voltages)}")
        if voltage and len(current.channels) != len(Measured(by_name[voltage]).phases):
            say(f"{current.name}: it gets no power, since its phases are not those of {voltage}")
        elif voltage:
            say(f"{current.name}: its power is measured with {voltage} (--voltage)")
        elif voltages:
            say(f"{current.name}: it gets no power, since no voltage's name matches; give --voltage")
        yield Measured(current, voltage=voltage)


def plan_circuits(
    opened: OpenedRecording,
    rated: PerCircuit[float],
    kinds: PerCircuit[ChannelKind],
    voltages_of: PerCircuit[str],
    say: Say,
) -> tuple[Measured, ...]:
    """Each circuit with its kind and its declared voltage. Every guess is said."""
    circuits = list(_with_kinds(opened.found, kinds, say))
    voltages = [each for each in circuits if each.kind == "voltage"]
    rated.check_names([each.name for each in voltages])
    unnamed = [each for each in voltages if each.name not in rated.named]
    levels = {each.name: healthy_level(opened.survey, each, opened.nominal_hz) for each in unnamed}
    star_levels_v = {
        each.name: level.volts / math.sqrt(3 if len(each.channels) == 2 else 1)
        if (level := levels[each.name])
        else None
        for each in unnamed
    }
    ratings = rated.named | (fitting_ratings(rated.usual, star_levels_v, say) if rated.usual else {})
    measured = {each.circuit.name: each for each in _currents(circuits, voltages_of, say)}
    in_volts = {each.circuit.name for each in opened.found if each.channels[0].kind == "voltage"}
    for circuit in voltages:
        level = None if circuit.name in ratings else levels[circuit.name]
        if level and level.is_doubtful:
            say(f"{circuit.name}: the record does not show its healthy voltage beyond doubt; give --rated")
        measured[circuit.name] = Measured(
            circuit,
            ratings.get(circuit.name),
            surveyed_v=level.volts if level else None,
            is_in_volts=circuit.name in in_volts,
        )
    return tuple(measured[each.name] for each in circuits)


def measure_recording(
    recording: Recording, setup: Setup, with_three_seconds: bool, on_progress: Callable[[float], object]
) -> list[Findings]:
    """Run a recording through the meter, and give each circuit's findings."""
    findings = _measure(recording, setup, with_three_seconds, on_progress)
    # If the line was energised after the survey, the events before that were measured against a dead line's voltage.
    circuits = tuple(
        replace(each, surveyed_v=own.ten_minutes[-1].declared_v) if each.surveyed_v and own.ten_minutes else each
        for each, own in zip(setup.circuits, findings, strict=True)
    )
    if circuits != setup.circuits:
        return _measure(recording, replace(setup, circuits=circuits), with_three_seconds, on_progress)
    return findings


def _measure(
    recording: Recording, setup: Setup, with_three_seconds: bool, on_progress: Callable[[float], object]
) -> list[Findings]:
    circuits = [each.circuit for each in setup.circuits]
    meter = Meter(setup, with_three_seconds)
    results = Results.none()
    account = SampleAccount(recording, circuits, setup.nominal_hz)
    for block in account.usable_blocks(on_progress):
        meter.push(block, results)
        account.add(block)
    meter.finish(results)
    if not (results.events or any(each.measured_s for each in results.ten_minutes)):
        too_short = "too short: a measurement needs five cycles of the mains without a gap"
        raise InputError(f"{recording.path}: {account.rate_trouble or too_short}")
    account.note("measured")
    return by_circuit(results, names=[each.name for each in circuits])
