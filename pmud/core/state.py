"""What the daemon keeps for monitoring. It writes; the metrics and the page only read."""

from bisect import bisect_left
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from pmud.archive.archive import Archive
from pmud.archive.influx.progress import Progress
from pmud.archive.record import Trigger
from pmud.base.conditions import Condition, RecentConditions
from pmud.base.samples import LONG_AGO
from pmud.c37118.session import FAULTS
from pmud.config.stream_plan import StreamPlan
from pmud.core.device.device import Device
from pmud.core.journal import Journal
from pmud.core.station import Station
from pmud.timing.host import HostClock

CLIENT_FAULTS = (*FAULTS, "rate_limit", "not_allowed", "too_many", "tls", "too_slow", "send_failed")
LATENCY_BOUNDS_S = (0.02, 0.025, 0.03, 2 / 60, 0.04, 0.05, 0.075, 0.1, 7 / 60, 0.14, 0.2, 0.35, 0.7, 1.5)


@dataclass
class ConnectedPdc:
    """One client of a stream."""

    address: str
    connected_ns: int
    wants_data: Callable[[], bool]


@dataclass
class InvalidFrames:
    """Why a station's frames were last invalid, and when its last few runs of good ones ended."""

    cause: str = "missing"
    breaks_ns: deque[int] = field(default_factory=lambda: deque([LONG_AGO] * 4, 4))


@dataclass
class StreamState:
    """One stream's clients, counters and troubles."""

    plan: StreamPlan
    sent_ns: int
    change_pending: bool = False
    """A reload is about to change the layout."""
    frames: int = 0
    time_jumps: int = 0
    clients: dict[object, ConnectedPdc] = field(default_factory=dict)
    faults: dict[str, int] = field(default_factory=lambda: dict.fromkeys(CLIENT_FAULTS, 0))
    stats: dict[str, int] = field(default_factory=dict)
    """Each station's last STAT."""
    invalid: dict[tuple[str, str], int] = field(default_factory=dict)
    """Frames by station and the reason why its data was not good."""
    invalid_frames: dict[str, InvalidFrames] = field(default_factory=dict)
    out_of_step_s: dict[str, float] = field(default_factory=dict)
    """The stations that keep another time than the stream, and how far ahead of it they are."""
    absences: dict[str, Condition] = field(default_factory=dict)
    """Why a device's station is absent from the frames although its data comes."""
    remarks: list[Condition] = field(default_factory=list)
    """What is wrong with the stream's layout."""
    recent_conditions: RecentConditions = field(default_factory=RecentConditions)
    latency_counts: list[int] = field(default_factory=lambda: [0] * (len(LATENCY_BOUNDS_S) + 1))
    latency_sum_s: float = 0.0
    late_frames: int = 0

    def observe_latency(self, latency_s: float, limit_s: float) -> None:
        self.latency_counts[bisect_left(LATENCY_BOUNDS_S, latency_s)] += 1
        self.latency_sum_s += latency_s
        self.late_frames += latency_s > limit_s


@dataclass
class State:
    """Everything of a running daemon that the web and the features may look at."""

    host: HostClock
    journal: Journal
    stations: dict[str, Station] = field(default_factory=dict)
    devices: dict[str, Device] = field(default_factory=dict)
    streams: dict[str, StreamState] = field(default_factory=dict)
    port_failures: dict[object, Condition] = field(default_factory=dict)
    recent_conditions: RecentConditions = field(default_factory=RecentConditions)
    last_tick_ns: int = 0
    reloads: int = 0
    reload_refusal: str = ""
    archive: Archive | None = None
    influx: dict[str, Progress] = field(default_factory=dict)
    """By the database's URL."""

    def trigger(self, trigger: Trigger, source: Station | None = None) -> int:
        """Ask for a record at every station but the source, and say how many had samples to keep."""
        parts = [part for each in self.stations.values() if each is not source for part in each.parts.values()]
        return sum(each.on_trigger(trigger, is_own=False) for each in parts)
