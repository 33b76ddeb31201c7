"""How a feature takes part in the daemon's work."""

import logging
from collections.abc import Iterable, Mapping
from typing import ClassVar, Generic, TypeVar, cast

from pmud.base.conditions import ConditionKind
from pmud.base.instants import MonotonicNs
from pmud.base.jobs import Job
from pmud.config.device import DeviceSettings
from pmud.core.device.station import DeviceStation
from pmud.core.log import ThrottledLog
from pmud.core.pmu.pmu import Pmu
from pmud.core.state import State
from pmud.core.station import Station, StationPart

Part = TypeVar("Part", bound=StationPart)

_IDLE_S = 3600


class Feature(Generic[Part]):
    """A feature in a running daemon. It gives a part to each station that wants it, and has a worker process for jobs.

    It notes its events with `state.journal`. Times are on the monotonic clock.
    """

    title: ClassVar[str]
    """What the log calls it."""
    metrics: ClassVar[Mapping[str, str]] = {}
    """The help of each metric that its parts give. A name that ends in _total is a counter."""
    closing_s: ClassVar[float] = 0
    """How long the daemon's end waits for a last round of its jobs."""

    def __init__(self, state: State) -> None:
        self.state = state
        self.log = ThrottledLog(self.title)

    @classmethod
    def parts(cls, state: State) -> dict[str, Part]:
        """Its parts, by station."""
        feature = cls.__module__.split(".")[2]
        return {name: cast(Part, each.parts[feature]) for name, each in state.stations.items() if feature in each.parts}

    def attach_pmu(self, pmu: Pmu, now_ns: MonotonicNs) -> Part | None:
        """Its part for a new local PMU. A part that needs the samples also joins `pmu.consumers`."""
        return None

    def attach_device_station(
        self, station: DeviceStation, settings: DeviceSettings, now_ns: MonotonicNs
    ) -> Part | None:
        """Its part for a device's station that is new, or has got another name."""
        return None

    def jobs(self) -> Iterable[Job]:
        """The slow work of the next round."""
        return ()

    def pause_s(self, busy_s: float) -> float:
        """How long to wait after a round of jobs that took this long."""
        return _IDLE_S


class StationJob(StationPart, Job):
    """A part that also has slow work. If that fails, it is a condition of the station."""

    def __init__(self, feature: "Feature[Part]", station: Station) -> None:
        self._title = feature.title
        self._log = feature.log
        self._station = station

    def fail(self, error: Exception, now_ns: MonotonicNs) -> None:
        self._log.say("job", "internal error", logging.ERROR, error)
        self._station.recent_conditions.note(
            ConditionKind.INTERNAL_ERROR, f"the {self._title} failed: {error!r:.200}", now_ns
        )
