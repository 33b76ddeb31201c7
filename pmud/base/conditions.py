"""The conditions that pmud can report. The log, /readyz, the page, the metrics and the alert rules share this list."""

from enum import Enum, StrEnum, unique
from typing import NamedTuple

from pmud.base.instants import MonotonicNs
from pmud.base.samples import NS

# A condition from a single event lasts this long, so that a scrape sees it.
LINGER_NS = 30 * NS


class Severity(StrEnum):
    """How much a condition or an event matters."""

    CRITICAL = "critical"
    """PDCs are not getting good frames, so the daemon is not ready."""
    WARNING = "warning"
    NOTICE = "notice"
    """Worth knowing, and normal at some sites."""


_CRITICAL, _WARNING, _NOTICE = Severity


@unique
class ConditionKind(Enum):
    """A condition's severity and remedy. Its name in lower case is the metric's label."""

    WORK_LOOP_STALLED = _CRITICAL, "Check how busy the computer is, and restart pmud."
    PORT_FAILED = _CRITICAL, "Check that the device, interface or address exists and is up. pmud keeps trying."
    NO_SAMPLES = _CRITICAL, "Check the ADC's power and cable, and on a network the address that it sends to."
    SAMPLES_FROZEN = _CRITICAL, "Restart the ADC. If it repeats or mutes samples on purpose, set detect_frozen = false."
    WRONG_SAMPLE_RATE = _CRITICAL, "Set sample_rate to a rate that the ADC really has, or correct its firmware."
    OUT_OF_STEP = _CRITICAL, "Check that clock. A host with NTP or PTP can tell which clock is right."
    FRAMES_INVALID = _CRITICAL, "For missing samples, check the link and wait_ms. Otherwise check the input level."
    FRAMES_STOPPED = _CRITICAL, "Read the log for the cause, and restart pmud."
    DEVICE_UNREACHABLE = _CRITICAL, "Check the device's power, its address and the network. pmud keeps trying."
    DEVICE_SILENT = _CRITICAL, "Check the device's idcode and transport, and that its stream is on. pmud keeps trying."
    DEVICE_LATE = _CRITICAL, "Check the device's link and clock, or raise the stream's wait_ms."
    DEVICE_RATE = _CRITICAL, "Set the device's rate to the stream's or a multiple of it, or give it another stream."
    DEVICE_CHANGED = _CRITICAL, "Wait for the stream's change notice to end, or shorten change_notice_s."
    STREAM_FULL = _CRITICAL, "Split the devices over several streams with `devices`."
    TIME_REFUTED = _WARNING, "Set the ADC's clock to UTC. For old timestamps sent on purpose, set replay = true."
    TIME_LATE = _WARNING, "Restart the ADC if it has stalled. If its link is this slow, set max_delay_ms."
    TIME_JUMPED = _WARNING, "Check the ADC's GNSS receiver, and how its firmware gets the time of day."
    TIME_ROUNDED = _WARNING, "Have the ADC give its time to the microsecond or better."
    SECOND_UNKNOWN = _WARNING, "Synchronise the host with NTP or PTP. If the ADC's link is slow, set max_delay_ms."
    PULSE_UNUSABLE = _WARNING, "Check pps_channel, the receiver's antenna, and the pulse's cable and RC filter."
    CLOCK_UNLOCKED = _WARNING, "Check the GNSS antenna. Until it locks, do not compare this station's angles."
    WILD_SAMPLES = _WARNING, "Check the circuit's scale and rated value, then the ADC."
    SECOND_SENDER = _WARNING, "Give each ADC its own port, and set allow. If the ADC was replaced, reload pmud."
    PACKETS_LOST = _WARNING, "Check the link and the sender."
    OVERLOAD = _WARNING, "Give the daemon fewer sources or more CPU."
    MISWIRED = _WARNING, "Correct the wiring, the circuit's channels, or a channel's gain."
    PHASE_EMPTY = _WARNING, "Check that the circuit's channels count from 0, then the fuse and the wiring."
    WRONG_NOMINAL = _WARNING, "Correct nominal_hz, or the ADC's sample rate."
    OFF_RATING = _WARNING, "Check the circuit's scale, and that rated is in volts from phase to neutral."
    STREAM_WENT_BACK = _WARNING, "Discard what was stored under the earlier, wrong timestamps."
    DEVICE_TIME_WRONG = _WARNING, "Check the device's GNSS receiver, time zone and max_delay_ms, and the host's clock."
    DEVICE_BAD_FRAMES = _WARNING, "Check the device's link, and that nothing else sends to its port."
    DEVICE_INVALID = _WARNING, "Read the device's own status or alarms."
    DEVICE_FREQUENCY = _WARNING, "Set the device to send FREQ as an integer, or as a float in absolute hertz."
    DEVICE_SCALE = _WARNING, "Compare the values with a meter. If they lack the scale, have the device send integers."
    DEVICE_LAYOUT_UNANNOUNCED = _WARNING, "Discard what PDCs stored in that time. Stop a device before you change it."
    DEVICES_NOT_SAVED = _WARNING, "Free the disk, or correct the folder's permissions, or add an [archive]."
    INTERNAL_ERROR = _WARNING, "Report the traceback in the log to pmud's maintainers."
    RELOAD_REFUSED = _WARNING, "Run `pmud check` on the file, correct it, and reload."
    LOG_BLOCKED = _WARNING, "Check the program that reads pmud's log."
    ARCHIVE_FAILED = _WARNING, "Free the disk, or correct the folder's permissions. Frames wait in memory meanwhile."
    ARCHIVE_SLOW = _WARNING, "Check the disk, and what else uses it. Frames wait in memory meanwhile."
    ARCHIVE_LOSS = (
        _WARNING,
        "Repair or free the disk. If only records are lost, raise max_gb or lower the recorder's max_s.",
    )
    ARCHIVE_FILE_GONE = _WARNING, "Leave each stream's newest file in its place while pmud runs."
    TRIGGER_CHATTERS = _WARNING, "Widen the trigger's limits, or raise the recorder's per_hour."
    INFLUX_FAILED = _WARNING, "Check the database, the URL and the token. The archive keeps the frames meanwhile."
    INFLUX_LOSS = _WARNING, "Check the database's retention and field types, and the archive's limits."
    OSCILLATION_WARNING = _WARNING, "Compare with other stations, and run `pmud modes` on the archive."
    OSCILLATION_ALARM = _WARNING, "Tell the control room. It may have to reduce transfers or find the source."
    HOST_UNSYNCHRONISED = _NOTICE, "Run NTP or PTP. With chrony, add rtcsync to its configuration."
    IDCODE_SHARED = _NOTICE, "Give each PMU its own IDCODE, because PDCs tell them apart by that."

    def __init__(self, severity: Severity, remedy: str) -> None:
        self.severity = severity
        self.remedy = remedy

    @property
    def is_of_the_grid(self) -> bool:
        """The others are about pmud and its data."""
        return self in (ConditionKind.OSCILLATION_WARNING, ConditionKind.OSCILLATION_ALARM)

    @property
    def label(self) -> str:
        return self.name.lower()


class Condition(NamedTuple):
    """A problem that holds now, and whose it is."""

    kind: ConditionKind
    detail: str
    """What was seen, with its figures."""
    station: str = ""
    stream: str = ""
    topic: str = ""
    """Tells apart several of one kind and owner."""

    @property
    def owner(self) -> str:
        return ", ".join(filter(None, (self.station, self.stream and f"stream {self.stream}")))

    @property
    def sentence(self) -> str:
        words = f"{self.detail.rstrip('.')}. {self.kind.remedy}"
        return f"{self.owner}: {words}" if self.owner else words


class RecentConditions:
    """The conditions that come from a single occurrence. Each lasts for LINGER_NS."""

    def __init__(self) -> None:
        self._latest: dict[tuple[ConditionKind, str], tuple[str, int]] = {}

    def note(self, kind: ConditionKind, detail: str, now_ns: MonotonicNs, topic: str = "") -> None:
        """Topics must be a fixed few."""
        self._latest[kind, topic] = detail, now_ns + LINGER_NS

    def current(self, now_ns: MonotonicNs, station: str = "", stream: str = "") -> list[Condition]:
        return [
            Condition(kind, detail, station, stream, topic)
            for (kind, topic), (detail, until_ns) in self._latest.items()
            if now_ns < until_ns
        ]
