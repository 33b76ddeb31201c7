"""Which of a PMU's measurements a stream carries, and what they are called in its frames."""

import math
from dataclasses import dataclass, replace

from pmud.base.errors import InputError
from pmud.c37118 import model, wire
from pmud.c37118.codec import PHASOR_UNIT
from pmud.c37118.numbers import LARGEST
from pmud.config.device_member import local_global_id
from pmud.config.layout import QUANTITIES, pmu_layout
from pmud.config.schema import CircuitSettings, PmuSettings, StreamSettings
from pmud.estimation import Circuit, Output, report
from pmud.estimation.circuit import signal_rows
from pmud.estimation.power import Derived

_COMPONENTS = {"A": ("A", 4), "B": ("B", 5), "C": ("C", 6), "pos": ("1", 1), "neg": ("2", 2), "zero": ("0", 0)}
_DEFAULT_SIGNALS = ("A", "B", "C", "pos")
_QUANTITIES = {
    "damping": ("DAMP", report.DAMPING),
    "rocod": ("ROCOD", report.ROCOD),
    "frequency": ("FREQ", report.FREQUENCY),
    "rocof": ("ROCOF", report.ROCOF),
    "residual": ("RESID", report.RESIDUAL),
}
_WORD_BITS = 16
# An integer phasor's range, in rated values: room for an overvoltage, and for a fault current.
_HEADROOM = {"voltage": 2, "current": 20}


@dataclass(frozen=True)
class Selection:
    """Columns index a report's flattened values."""

    config: model.PmuConfig
    value_columns: tuple[int, ...]
    """Each magnitude and angle, then frequency, ROCOF and the analogs."""
    flag_columns: tuple[int, ...]
    spared_columns: tuple[int, ...]
    """The flags of the currents that are sent as not measured when they are out of range, leaving the frame valid."""
    spare_frequency_columns: tuple[int, ...]
    """The phases' frequencies, for when the positive sequence has none."""
    matched: frozenset[str]
    held_columns: tuple[int, ...]
    """One for each bit of the digital word; empty if there is none."""
    modified_columns: tuple[int, ...]
    """Whether each frequency in the frame was held, FREQ first. It is empty if STAT is not to say so."""
    derived: tuple[Derived, ...]
    """The last analogs. Their columns follow the report's own."""

    @property
    def phasor_rows(self) -> dict[str, int]:
        """Each phasor's row in a report, by its name in the frames."""
        magnitudes = zip(self.config.phasors, self.value_columns[::2], strict=False)
        return {channel.name: column // report.COLUMNS for channel, column in magnitudes}


def selectors(pmu: PmuSettings, circuit: str, signal: str) -> tuple[str, ...]:
    """The words by which a stream's `phasors` may name a signal."""
    return signal, f"{circuit}.{signal}", f"{pmu.station}.{circuit}.{signal}"


def select(
    pmu: PmuSettings, circuits: tuple[Circuit, ...], stream: StreamSettings, output: Output, sample_rate_hz: float
) -> Selection:
    """Work out what a stream carries of one PMU."""
    rows = signal_rows(circuits)
    settings = {circuit.name: circuit for circuit in pmu.circuit}
    lead = pmu.lead_circuit
    lead_key = pmu.lead_signal
    measurable = [key for key in rows if key[1] != "zero" or settings[key[0]].wiring == "phase"]
    named = [(name, key) for name in stream.phasors or () for key in measurable if name in selectors(pmu, *key)]
    defaults = [key for key in measurable if key[1] in _DEFAULT_SIGNALS]
    phasors = defaults if stream.phasors is None else list(dict.fromkeys(key for _, key in named))
    analogs: dict[tuple[tuple[str, str], str], str] = {}
    for name in stream.analogs:
        owner, _, quantity = name.rpartition(".")
        owners = [key for key in rows if key[1] in _DEFAULT_SIGNALS and owner in selectors(pmu, *key)]
        analogs |= {(key, quantity): name for key in (owners if owner else [lead_key]) if quantity in _QUANTITIES}

    computed = {
        each: name
        for name in stream.analogs
        for each in pmu_layout(pmu, circuits).derived
        if name in selectors(pmu, each.circuit, each.quantity)
    }

    def column(key: tuple[str, str], quantity: int) -> int:
        return rows[key] * report.COLUMNS + quantity

    def channel_name(key: tuple[str, str], suffix: str = "") -> str:
        code = ("V" if settings[key[0]].kind == "voltage" else "I") + _COMPONENTS[key[1]][0]
        tail = f" {suffix}" if suffix and key == lead_key else f" {code} {suffix}".rstrip()
        # Both kinds of configuration frame get the same name, and it is the circuit's part that is cut.
        return key[0][: wire.SHORT_NAME_BYTES - len(tail)] + tail

    phasor_channels = tuple(
        model.PhasorChannel(
            channel_name(key),
            settings[key[0]].kind == "current",
            _integer_scale(pmu, settings[key[0]]) if stream.format == "integer" else 1.0,
            component=_COMPONENTS[key[1]][1],
            modifications=_modifications(pmu, settings[key[0]], key[1]),
        )
        for key in phasors
    )
    analog_channels = tuple(
        model.AnalogChannel(channel_name(key, _QUANTITIES[name][0]), model.USER_ANALOG) for key, name in analogs
    )
    for each in computed:
        tail = f" {QUANTITIES[each.quantity][0]}"
        analog_channels += (
            model.AnalogChannel(each.circuit[: wire.SHORT_NAME_BYTES - len(tail)] + tail, model.USER_ANALOG),
        )
    held_keys = list(dict.fromkeys([lead_key, *(key for key, _ in analogs)]))[:_WORD_BITS] if stream.digitals else []
    frequency_keys = [lead_key, *(key for key, quantity in analogs if quantity == "frequency")]
    bit_names = [channel_name(key, "HELD") for key in held_keys]
    unused = [""] * (_WORD_BITS - len(bit_names))
    words = (model.DigitalWord((*bit_names, *unused), in_use=2 ** len(bit_names) - 1),) if bit_names else ()
    names = [wire.short_name(each.name) for each in phasor_channels] + [
        wire.short_name(a.name) for a in analog_channels
    ]
    if len(set(names)) < len(names):
        raise InputError(
            f"two channels of {pmu.station} get the same 16-character ASCII name; make the circuits' names differ early"
        )
    flagged = [rows[key] for key in (lead_key, *phasors, *(key for key, _ in analogs))]
    flagged += [row for each in computed for row in each.rows]
    return Selection(
        replace(
            _describe(pmu, stream, output.window_s(sample_rate_hz), output, phasor_channels, analog_channels),
            digitals=words,
        ),
        (
            *(column(key, part) for key in phasors for part in (report.MAGNITUDE, report.ANGLE)),
            column(lead_key, report.FREQUENCY),
            column(lead_key, report.ROCOF),
            *(column(key, _QUANTITIES[name][1]) for key, name in analogs),
            *(len(rows) * report.COLUMNS + place for place in range(len(computed))),
        ),
        tuple(row * report.COLUMNS + report.FLAGS for row in flagged),
        tuple(column(key, report.FLAGS) for key in rows if settings[key[0]].kind == "current" and key[0] != lead.name),
        tuple(column((lead.name, phase), report.FREQUENCY) for phase in "ABC" if (lead.name, phase) in rows),
        frozenset([*(name for name, _ in named), *analogs.values(), *computed.values()]),
        tuple(column(key, report.HELD) for key in held_keys),
        tuple(column(key, report.HELD) for key in frequency_keys if stream.mark_held),
        tuple(computed),
    )


def _modifications(pmu: PmuSettings, circuit: CircuitSettings, signal: str) -> int:
    is_direct = signal in "ABC" and circuit.wiring == "phase"
    channels = [circuit.channels["ABC".index(signal)]] if is_direct else circuit.channels
    fixes = [each for each in pmu.channel if each.index in channels]
    return (
        model.MAGNITUDE_CALIBRATED * any(abs(fix.gain) != 1 or fix.highpass_hz for fix in fixes)
        | model.ANGLE_CALIBRATED
        * any(fix.angle_deg or fix.delay_us or fix.highpass_hz or fix.gain < 0 for fix in fixes)
        | model.DERIVED * (signal in "ABC" and not is_direct)
    )


def _integer_scale(pmu: PmuSettings, circuit: CircuitSettings) -> float:
    full_scale = circuit.full_scale or (circuit.rated or 0) * _HEADROOM[circuit.kind]
    if not 0 < full_scale / LARGEST / PHASOR_UNIT < 2**24:
        raise InputError(
            f"format: integers need a range; give circuit {circuit.name} of {pmu.station} `rated` or `full_scale`"
        )
    # A whole number of CFG-2's units, so that CFG-3 can state the same scale.
    return math.ceil(full_scale / LARGEST / PHASOR_UNIT) * PHASOR_UNIT


def _describe(
    pmu: PmuSettings,
    stream: StreamSettings,
    window_s: float,
    output: Output,
    phasors: tuple[model.PhasorChannel, ...],
    analogs: tuple[model.AnalogChannel, ...],
) -> model.PmuConfig:
    floats = model.FLOAT_PHASORS | model.FLOAT_FREQUENCY if stream.format == "float" else 0
    place = pmu.location
    return model.PmuConfig(
        pmu.station,
        pmu.idcode,
        pmu.nominal_hz,
        phasors,
        analogs,
        # CFG-2 has no agreed scale for integer analogs, so they are always floats.
        format=floats | model.FLOAT_ANALOGS | model.POLAR * (stream.coordinates == "polar"),
        global_id=local_global_id(pmu.station, pmu.idcode),
        latitude=place.latitude if place else math.inf,
        longitude=place.longitude if place else math.inf,
        elevation_m=place.elevation_m if place and place.elevation_m is not None else math.inf,
        performance_class=output.bank.performance_class,
        window_us=round(window_s * 1e6),
        group_delay_us=round(window_s * 5e5),
    )
