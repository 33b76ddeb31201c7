"""What a PMU's settings mean for its decoder and its checks of time and samples."""

import math

from pmud.adc import Decoder, sv_wire
from pmud.adc.daqopen import DaqOpenDecoder
from pmud.adc.native import NativeDecoder
from pmud.adc.openpmu import OpenPmuDecoder
from pmud.adc.sv import SvDecoder
from pmud.config.plan import correction, delay_s, scale
from pmud.config.schema import PmuSettings
from pmud.screening.validation import ScreenedChannel
from pmud.timing.rules import TimeRules

# What a circuit can carry, in peaks of its rated value: a switching surge, and a fully offset fault current.
_RATED_PEAKS = {"voltage": 6, "current": 200}
# And with no rated value, what any can.
_GREATEST = {"voltage": 5e6, "current": 2e6}


def decoder(settings: PmuSettings) -> Decoder:
    """The decoder for a PMU's source."""
    source = settings.source
    if source.board:
        return DaqOpenDecoder(source.board)
    if source.format == "sv":
        read = sv_wire.read_ethernet if source.type == "ethernet" else sv_wire.read_routed
        return SvDecoder(read, settings.nominal_hz, source.sv_id, source.sample_rate, source.time_error_us is not None)
    return OpenPmuDecoder() if source.format == "openpmu" else NativeDecoder()


def time_rules(settings: PmuSettings) -> TimeRules:
    """What a PMU's settings say about the time of its source."""
    source = settings.source
    return TimeRules(
        stated_error_s=None if source.time_error_us is None else source.time_error_us / 1e6,
        pps_channel=source.pps_channel,
        pps_skew_s=0.0 if source.pps_channel is None else -delay_s(settings, source.pps_channel),
        counts_within_second=source.format == "sv",
        on_timescale=source.type == "simulated",
        replay=source.replay,
        max_delay_ns=None if source.max_delay_ms is None else round(source.max_delay_ms * 1e6),
        is_band_limited=source.type == "audio",
        pps_width_s=source.pps_width_us and source.pps_width_us / 1e6,
    )


def screened_channels(settings: PmuSettings) -> list[ScreenedChannel]:
    """Each channel in use, with the greatest values that its circuit can have."""
    found = []
    for circuit in settings.circuit:
        greatest = _GREATEST[circuit.kind]
        limit = min(greatest, math.sqrt(2) * (circuit.rated or math.inf) * _RATED_PEAKS[circuit.kind])
        for channel in circuit.channels:
            fix = correction(settings, channel)
            limits = limit / abs(fix.gain), greatest / abs(fix.gain)
            found.append(ScreenedChannel(channel, circuit.name, limits, scale(settings, circuit), fix.offset))
    return found
