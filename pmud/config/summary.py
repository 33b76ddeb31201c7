"""A plan in words, for `pmud check`."""

from collections.abc import Iterator

from pmud.base.errors import printable
from pmud.base.samples import DAY_S
from pmud.c37118.prepared import DataEncoder
from pmud.config.plan import Plan, PmuPlan
from pmud.config.remarks import absences, remarks
from pmud.config.stream_plan import StreamPlan


def summarise(plan: Plan) -> Iterator[str]:
    """The lines that `pmud check` prints."""
    for pmu in plan.pmus.values():
        yield from _pmu(pmu)
    for device in plan.settings.device:
        yield f"\nDevice {device.name}: {printable(device.description)}" + (", with TLS" if device.tls else "")
    for stream in plan.streams.values():
        if stream.local:
            yield from _stream(stream, [plan.pmus[member.station] for member in stream.local])
        else:
            yield f"\nStream {stream.settings.place}, IDCODE {stream.config.idcode}: {stream.config.rate} frames/s"
        if stream.devices:
            yield f"  the PMUs of {', '.join(stream.devices)}, with a wait of {stream.settings.wait_ms:g} ms"
    if archive := plan.settings.archive:
        amounts = [f"{plan.bytes_per_s * DAY_S / 1e9:.3g} GB of frames a day"] if plan.bytes_per_s else []
        amounts += ["what the devices send"] if plan.settings.device else []
        yield f"\nArchive {archive.path}: {', and '.join(amounts) or 'no frames'}"
        yield from (f"  sent on to {each.label}" for each in plan.settings.influx)
    if warnings := [f"warning: {printable(each)}" for each in (*remarks(plan), *absences(plan))]:
        yield "\n" + "\n".join(warnings)


def _pmu(pmu: PmuPlan) -> Iterator[str]:
    settings = pmu.settings
    source = pmu.settings.source
    yield f"\nPMU {settings.station}, IDCODE {settings.idcode}, {settings.nominal_hz} Hz: {source.description}"
    if source.board:
        yield f"  the board will sample at {source.board.rate_hz:.2f} a second"
    runs_free = source.board or source.type == "audio"
    if (runs_free or source.format == "openpmu") and source.time_error_us is None and source.pps_channel is None:
        yield f"  frames will be unsynchronised: no {'pps_channel' if runs_free else 'time_error_us'} is given"
    yield from (f"  {line}" for each in settings.features for line in each.summary(settings))
    for circuit in settings.circuit:
        scale = f"{circuit.scale:g} per count" if circuit.scale else "the source's own scale"
        yield f"  {circuit.name}: {circuit.kind} on channels {list(circuit.channels)}, {scale}"


def _stream(stream: StreamPlan, pmus: list[PmuPlan]) -> Iterator[str]:
    config = stream.config
    banks = sorted({member.output.bank.name for member in stream.local})
    yield (
        f"\nStream {stream.settings.place}, IDCODE {config.idcode}: class {config.pmus[0].performance_class}, "
        f"bank {', '.join(banks)}, {config.rate} frames/s of {DataEncoder(config).size} bytes"
    )
    for pmu in config.pmus:
        phasors, analogs = (", ".join(each.name for each in kind) or "none" for kind in (pmu.phasors, pmu.analogs))
        yield f"  {pmu.station}: phasors {phasors}; analogs {analogs}" + "".join(
            f"; bits {', '.join(filter(None, word.names))}" for word in pmu.digitals
        )
    packet_s = max(pmu.packet_s or 0 for pmu in pmus)
    packet = f"up to {1e3 * packet_s:.1f} ms" if all(pmu.packet_s for pmu in pmus) else "the length"
    yield (
        f"  expected latency: {1e3 * stream.delay_s:.1f} ms for the window, plus {packet} of the ADC's packet; "
        f"the class allows {1e3 * stream.latency_limit_s:.1f} ms"
    )
    if stream.delay_s + packet_s > stream.latency_limit_s:
        yield "  warning: that can exceed the limit; use a lower rate, or an ADC with shorter packets"
