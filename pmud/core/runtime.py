"""All the PMUs and streams of a plan, and the change from one plan to the next."""

from collections.abc import Callable
from functools import partial

from pmud.analysis.oscillation_monitor import OscillationMonitor
from pmud.config.plan import Plan, PmuPlan
from pmud.core import health
from pmud.core.log import ConditionLog, log
from pmud.core.pmu.pmu import Pmu
from pmud.core.pmu.recorder import Recorder
from pmud.core.state import State
from pmud.core.stream import Stream, Transport
from pmud.storage.archive.record import DisturbanceRecord, Trigger
from pmud.timing.host import HostClock

TICK_S = 0.02
TICKS_PER_ROUND = 25
_STALL_NS = 50_000_000


class Runtime:
    """`clock` reads monotonic nanoseconds. `connect` gives a new stream its transport."""

    def __init__(self, host: HostClock, clock: Callable[[], int], connect: Callable[[Stream], Transport]) -> None:
        self.state = State(host, last_tick_ns=clock())
        self.pmus: dict[str, Pmu] = {}
        self.streams: dict[str, Stream] = {}
        self._clock, self._connect = clock, connect
        self._conditions = ConditionLog()
        self._turn, self._skipped = 0, False

    def apply(self, plan: Plan) -> None:
        """Change to a plan. A PMU or a stream whose settings are the same runs on without a break."""
        now_ns, old = self._clock(), self.pmus
        self.pmus = {}
        for station, each in plan.pmus.items():
            pmu = old.get(station)
            if pmu is None or pmu.settings != each.settings:
                pmu = self._new_pmu(each, now_ns, pmu)
            pmu.follow(each, now_ns)
            self.pmus[station] = pmu
        for station, pmu in old.items():
            if self.pmus.get(station) is not pmu:
                pmu.close()
        self.state.stations = dict(self.pmus)
        for place in self.streams.keys() - plan.streams.keys():
            self.streams.pop(place).transport.close()
        for place, stream_plan in plan.streams.items():
            if stream := self.streams.get(place):
                stream.transport.follow(stream.follow(stream_plan))
            else:
                stream = self.streams[place] = Stream(stream_plan, self.state, self._clock)
                stream.follow(stream_plan)
                stream.transport = self._connect(stream)
        self.state.streams = {place: stream.state for place, stream in self.streams.items()}

    def _new_pmu(self, plan: PmuPlan, now_ns: int, before: Pmu | None) -> Pmu:
        pmu = Pmu(plan, self.state.host, now_ns, before)
        if limits := plan.settings.oscillation:
            pmu.oscillations = OscillationMonitor(pmu.name, pmu.layout, limits)
        if plan.settings.recorder:
            recorder = Recorder(pmu, self._keep_record, partial(self.trigger, source=pmu), now_ns)
            # It goes first, so that it already has the samples of a report that triggers it.
            pmu.consumers.insert(0, recorder)
        return pmu

    def _keep_record(self, record: DisturbanceRecord) -> None:
        log.info("%s: recorded a waveform: %s", record.station, record.triggers[0].detail)
        if self.state.archive:
            self.state.archive.add_record(record)

    def trigger(self, trigger: Trigger, source: Pmu | None = None) -> int:
        """Fire every recorder but the source's own, and say how many had samples to keep."""
        consumers = [each for pmu in self.pmus.values() if pmu is not source for each in pmu.consumers]
        return sum(each.record(trigger) for each in consumers if isinstance(each, Recorder))

    def close(self) -> None:
        for pmu in self.pmus.values():
            pmu.close()
        for stream in self.streams.values():
            stream.transport.close()

    def tick(self, now_ns: int) -> list[str]:
        """Call this every TICK_S. It sends the frames whose wait is over, and gives the stations that it inspected."""
        # After this process has stalled, samples wait in the sockets. Skip one tick, so that they are read before their
        # frames are sent as absent.
        self._skipped = now_ns - self.state.last_tick_ns > _STALL_NS and not self._skipped
        self.state.last_tick_ns = now_ns
        if self._skipped:
            return []
        for stream in self.streams.values():
            stream.tick(now_ns)
        # The slow checks are spread over a round.
        self._turn = (self._turn + 1) % TICKS_PER_ROUND
        stations = list(self.pmus)[self._turn :: TICKS_PER_ROUND]
        for station in stations:
            self.pmus[station].inspect(now_ns)
        for stream in list(self.streams.values())[TICKS_PER_ROUND - 1 - self._turn :: TICKS_PER_ROUND]:
            stream.inspect(now_ns)
        if self._turn == 1:
            self._conditions.update(health.of_daemon(self.state, now_ns), now_ns)
        return stations
