"""`pmud simulate`."""

import math
from contextlib import closing, suppress
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from pmud.base.errors import InputError
from pmud.cli import common

_HEADROOM = 1.5
_LAG_DEG = 20


class WireFormat(StrEnum):
    """The choices of --format."""

    NATIVE = "native"
    OPENPMU = "openpmu"
    DAQOPEN = "daqopen"
    SV = "sv"


def _number(text: str) -> Any:
    return typer.Option(help=text, callback=common.finite)


def _positive(text: str) -> Any:
    return typer.Option(help=text, callback=common.positive)


def simulate(
    recording: Annotated[Path | None, typer.Argument(help="Replay this instead of a test signal.")] = None,
    wire_format: Annotated[WireFormat, typer.Option("--format", help="The ADC's packet format.")] = WireFormat.NATIVE,
    udp: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Send to this address. Default: 127.0.0.1:48001.")
    ] = None,
    pty: Annotated[Path | None, typer.Option(help="Act as a serial device at this path.")] = None,
    interface: Annotated[
        str | None, typer.Option(help="The interface for multicast. Without --udp, send raw Ethernet on it.")
    ] = None,
    channels: common.Channels = None,
    nominal_hz: common.NominalHz = None,
    sample_rate: Annotated[
        float | None, _positive("Samples per second. Default: the recording's, or the format's usual rate.")
    ] = None,
    duration: Annotated[float | None, _positive("Stop after this many seconds.")] = None,
    magnitude: Annotated[float, _positive("RMS volts on each phase.")] = 7200.0,
    current: Annotated[
        float | None, _positive("Add three currents of this many RMS amperes, lagging by 20 degrees.")
    ] = None,
    scale: Annotated[
        str | None, typer.Option(metavar="VOLTS[,AMPERES]", help="Send bare native counts, each worth this much.")
    ] = None,
    frequency: Annotated[float | None, _positive("The signal's frequency in Hz. Default: nominal.")] = None,
    harmonic: Annotated[
        list[str] | None, typer.Option(metavar="ORDER:PERCENT", help="Add a harmonic. May be repeated.")
    ] = None,
    noise_db: Annotated[float | None, _positive("Add white noise, this many dB below the signal.")] = None,
    modulation_hz: Annotated[float, _number("The frequency of the amplitude and phase modulation.")] = 1.0,
    amplitude_depth: Annotated[float, _number("Amplitude modulation; 0.1 is 10 %.")] = 0.0,
    phase_depth: Annotated[float, _number("Phase modulation, in radians.")] = 0.0,
    event_at: Annotated[float, _number("Seconds until the ramp, the step or the swing.")] = 2.0,
    ramp: Annotated[float, _number("A frequency ramp, in Hz/s.")] = 0.0,
    ramp_for: Annotated[float, _positive("Seconds that the ramp lasts.")] = 2.0,
    magnitude_step: Annotated[float, _number("A step of the magnitude; -0.1 is 10 % down.")] = 0.0,
    angle_step: Annotated[float, _number("A step of the angle, in degrees.")] = 0.0,
    swing_hz: Annotated[float | None, _positive("Make the grid frequency oscillate at this many Hz.")] = None,
    swing_damping: Annotated[
        float,
        typer.Option(
            min=-20, max=50, help="The swing's damping ratio in percent. A negative one grows.", callback=common.finite
        ),
    ] = 0.0,
    swing_mhz: Annotated[float, _positive("The swing's amplitude at its start, in mHz.")] = 30.0,
    swing_for: Annotated[float, _positive("Seconds that the swing lasts.")] = 40.0,
    ppm: Annotated[
        float, typer.Option(min=-400, max=400, help="Act as a free-running ADC that is this many ppm too fast.")
    ] = 0.0,
    pps: Annotated[
        bool, typer.Option("--pps", help="Act as a free-running ADC with a pulse per second on an extra channel.")
    ] = False,
    sv_id: Annotated[str, typer.Option(help="The svID of Sampled Values.")] = "PMUD",
) -> None:
    """Act as an ADC: send a test signal or a recording."""

    from pmud.base.samples import check_rate
    from pmud.config.fields import split_address
    from pmud.simulation import adc, carriers, signals

    on_ethernet = bool(interface and not udp)
    _check_carrier(wire_format, udp, pty, on_ethernet, bool(ppm), pps)
    if recording and (current or scale):
        raise InputError("--current and --scale are for a test signal, not for a recording")
    if scale and wire_format is not WireFormat.NATIVE:
        raise InputError("--scale needs the format native; the others state their own scale")
    if recording:
        from pmud.formats import open_recording
        from pmud.formats.model import Hints
        from pmud.offline import discovery
        from pmud.offline.survey import Survey
        from pmud.simulation.replay import Replay

        try:
            opened = open_recording(recording, Hints())
        except InputError:  # a file that states no rate of its own is at the ADC's
            opened = open_recording(recording, Hints(sample_rate_hz=sample_rate))
        survey = Survey(opened)
        found = min(
            discovery.choose_circuits(opened, survey, channels), key=lambda each: each.circuit.kind != "voltage"
        )
        circuit = found.circuit
        nominal_hz = nominal_hz or discovery.find_nominal_hz(opened, survey, [circuit])
        replay = Replay(opened, circuit)
        common.say(f"replaying {replay.duration_s:.1f} s of {found.description}")
        length_s = min(duration or math.inf, replay.duration_s)
        is_current = circuit.kind == "current"
        wired = adc.AnalogInput(replay.samples, 1.05 * replay.peak or 1, length_s, is_current, pps, ppm * 1e-6)
        if wire_format is WireFormat.NATIVE or (wire_format is WireFormat.OPENPMU and replay.rate_hz % 100 == 0):
            sample_rate = sample_rate or replay.rate_hz
    else:
        nominal_hz = nominal_hz or 60
        swing = signals.Swing(swing_hz, swing_damping / 100, swing_mhz / 1e3, event_at, swing_for) if swing_hz else None
        if swing and math.log(
            swing.amplitude_hz
        ) - swing.damping * math.tau * swing.frequency_hz * swing_for > math.log(10):
            raise InputError("the swing would grow past 10 Hz; lower --swing-for or --swing-mhz")
        signal = signals.Signal(
            nominal_hz,
            offset_hz=(frequency or nominal_hz) - nominal_hz,
            magnitude=magnitude,
            ramp_hz_s=ramp,
            ramp_span_s=(event_at, event_at + ramp_for),
            modulation_hz=modulation_hz,
            amplitude_depth=amplitude_depth,
            phase_depth=phase_depth,
            step_s=event_at,
            magnitude_step=magnitude_step,
            angle_step=math.radians(angle_step),
            harmonics=tuple(map(_harmonic, harmonic or ())),
            swing=swing,
        )
        waves = [signal]
        if current:
            waves.append(replace(signal, magnitude=current, angle=signal.angle - math.radians(_LAG_DEG)))
        wired = adc.AnalogInput(
            adc.with_noise(waves, noise_db or math.inf),
            _HEADROOM * math.sqrt(2) * max(wave.magnitude for wave in waves),
            duration or math.inf,
            with_pulse=pps,
            crystal_error=ppm * 1e-6,
            has_currents=bool(current),
            scales=_scales(scale, len(waves)) if scale else (),
        )
    rate_hz = sample_rate or float(nominal_hz * (80 if wire_format is WireFormat.SV else 256))
    if reason := check_rate(rate_hz, nominal_hz):
        raise InputError(f"--sample-rate: {reason}")

    common.clean_up_on_sigterm(0)
    if pty and wire_format is WireFormat.DAQOPEN:
        with closing(carriers.Terminal(pty)) as terminal, suppress(KeyboardInterrupt):
            common.say(f"a DaqOpen board waits at {pty}; its scale is {adc.board_scale(wired):.6g} per count")
            adc.run_board(wired, terminal)
        return
    encode = adc.make_encoder(wire_format, wired, rate_hz, nominal_hz, on_ethernet, sv_id)
    try:
        address = None if on_ethernet else split_address(udp or "127.0.0.1:48001")
    except ValueError as error:
        raise InputError(f"--udp: {error}") from None
    carrier: carriers.Carrier = carriers.Terminal(pty) if pty else carriers.Datagrams(address, interface)
    with closing(carrier), suppress(KeyboardInterrupt):
        common.say(f"sending {wire_format} to {pty or address or interface} at {rate_hz:g} samples a second")
        adc.send_packets(wired, rate_hz, nominal_hz, encode, carrier)


def _check_carrier(
    wire_format: WireFormat, udp: str | None, pty: Path | None, on_ethernet: bool, ppm: bool, pps: bool
) -> None:
    for is_wrong, reason in (
        (pty and (udp or on_ethernet), "give one of --udp, --pty and --interface"),
        (wire_format is WireFormat.DAQOPEN and not pty, "daqopen is a serial format; give --pty PATH"),
        (wire_format is WireFormat.SV and pty, "sv needs --udp or --interface"),
        (wire_format is not WireFormat.SV and on_ethernet, "only sv goes on raw Ethernet; give --udp"),
        (wire_format is WireFormat.OPENPMU and ppm, "--ppm: openpmu cannot say that it runs free"),
        (wire_format in (WireFormat.OPENPMU, WireFormat.SV) and pps, "--pps needs the format native or daqopen"),
    ):
        if is_wrong:
            raise InputError(reason)


def _scales(text: str, circuits: int) -> tuple[float, ...]:
    with suppress(ValueError):
        scales = [float(each) for each in text.split(",")]
        if len(scales) == circuits and all(0 < each < math.inf for each in scales):
            return tuple(each for each in scales for _ in range(3))
    raise InputError("--scale: give the volts of one count; with --current, add a comma and the amperes of one count")


def _harmonic(text: str) -> tuple[int, float]:
    order, _, percent = text.partition(":")
    with suppress(ValueError):
        if int(order) >= 2 and 0 <= float(percent) <= 100:
            return int(order), float(percent) / 100
    raise InputError(f"--harmonic: {text!r} is not ORDER:PERCENT; write it like 5:3")
