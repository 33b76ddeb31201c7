"""All the PMUs, devices and streams of a plan, and the change from one plan to the next."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from pmud.archive.archive import Archive
from pmud.archive.ratings import Ratings
from pmud.base.features import provided
from pmud.base.identity import display_names
from pmud.base.instants import MonotonicNs
from pmud.base.samples import NS
from pmud.config.device_member import DeviceMember, DevicePmu
from pmud.config.plan import Plan, PmuPlan
from pmud.config.stream_plan import Member, StreamPlan
from pmud.core import health
from pmud.core.device.device import Device
from pmud.core.device.frame_part import DeviceFramePart
from pmud.core.device.station import DeviceStation
from pmud.core.feature import Feature
from pmud.core.journal import Journal
from pmud.core.pmu.frame_part import PmuFramePart
from pmud.core.pmu.pmu import Pmu
from pmud.core.state import State
from pmud.core.station import Offer
from pmud.core.stream import Feed, Stream, Transport
from pmud.core.stream_members import StreamMembers
from pmud.pdc.device_config import DeviceConfig
from pmud.timing.host import HostClock
from pmud.timing.site_time import SiteTime

TICK_S = 0.02
TICKS_PER_ROUND = 25
_STALL_NS = 50_000_000
# A new stream answers its PDCs only when it knows its devices' layouts, or after this long.
_OPENING_NS = 2 * NS


class Runtime:
    """The PMUs, devices, streams and features of the running plan.

    `clock` reads monotonic nanoseconds. `connect` gives a new stream its transport.
    """

    def __init__(
        self, host: HostClock, clock: Callable[[], MonotonicNs], connect: Callable[[Stream], Transport]
    ) -> None:
        self.state = State(host, Journal(host), last_tick_ns=clock())
        self.features: dict[str, Feature[Any]] = {
            name: kind(self.state) for name, kind in provided("live", "FEATURE").items()
        }
        self.pmus: dict[str, Pmu] = {}
        self.streams: dict[str, Stream] = {}
        self.members: dict[str, StreamMembers] = {}
        self._clock = clock
        self._connect = connect
        self._site_time = SiteTime(host)
        self._turn = 0
        self._skipped = False
        self._has_new_layout = False
        self._opening_ns: dict[str, int] = {}

    def apply(self, plan: Plan, saved: Mapping[str, DeviceConfig] | None = None) -> None:
        """Change to a plan. A PMU, device or stream whose settings are the same runs on without a break.

        `saved` has the configurations that the devices last sent, for those that have not sent one since.
        """
        now_ns = self._clock()
        self._apply_pmus(plan, now_ns)
        self._apply_devices(plan, saved or {})
        for place in self.streams.keys() - plan.streams.keys():
            self.streams.pop(place).transport.close()
        old_members = self.members
        self.members = {place: StreamMembers(each) for place, each in plan.streams.items()}
        self._list_stations()
        for place, own in self.members.items():
            if place not in self.streams:
                self.streams[place] = Stream(own.configured, self.state, self._clock)
                self._opening_ns[place] = now_ns + _OPENING_NS
            stream = self.streams[place]
            old = old_members.get(place)
            own.update(self.state.devices, stream.plan.remote)
            if old and old.configured.same_frames(own.configured):
                own.notice_ends_ns = old.notice_ends_ns
                remote = stream.plan.remote
            else:
                remote = own.wanted
            stream_plan = own.configured.with_devices(remote) if remote else own.configured
            stream.state.change_pending = stream.is_device_change_pending = False
            stream.state.remarks = []
            stream.follow(stream_plan, self._feeds(stream_plan))
        self.state.streams = {place: stream.state for place, stream in self.streams.items()}
        self._opening_ns = {place: due_ns for place, due_ns in self._opening_ns.items() if place in self.streams}
        owners = [self, *self.pmus.values(), *self.state.devices.values(), *self.streams.values()]
        self.state.journal.keep_only(owners, now_ns)
        self._has_new_layout = bool(self.state.devices)
        self._follow_devices(now_ns)

    def _apply_pmus(self, plan: Plan, now_ns: MonotonicNs) -> None:
        old = self.pmus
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

    def _apply_devices(self, plan: Plan, saved: Mapping[str, DeviceConfig]) -> None:
        old = self.state.devices
        self.state.devices = {}
        for settings in plan.settings.device:
            device = before = old.get(settings.name)
            if device is None or device.settings != settings:
                device = Device(
                    settings,
                    self._site_time,
                    self.state.journal,
                    self._clock,
                    self._note_layout,
                    self._withdraw,
                    before,
                )
                config = (before and before.config) or saved.get(settings.name)
                if config and config.config.idcode == settings.idcode:
                    device.on_config(config)
            self.state.devices[settings.name] = device
        clocks = [each.clock.status for each in self.state.devices.values()]
        self._site_time.clocks = clocks + [each.clock_status for each in self.pmus.values()]

    def _note_layout(self) -> None:
        self._has_new_layout = True

    def _withdraw(self, pmus: set[DevicePmu], since_ns: int) -> None:
        for stream in self.streams.values():
            stream.withdraw(pmus, since_ns)

    def _list_stations(self) -> None:
        """It also ends the streams' subscriptions to the devices' stations."""
        remote = [station for device in self.state.devices.values() for station in device.stations]
        names = display_names([each.identity for each in (*remote, *self.pmus.values())])
        for station, name in zip(remote, names, strict=False):
            station.offers = []
            if name != station.name:
                station.name = name
                self._attach_features(station)
        self._device_stations = {station.source: station for station in remote}
        self.state.stations = {**self.pmus, **{station.name: station for station in remote}}

    def _feeds(self, plan: StreamPlan) -> list[Feed]:
        local = [self._local_feed(each, plan.settings.place) for each in plan.local]
        return local + [self._device_feed(each) for each in plan.remote]

    def _local_feed(self, member: Member, stream: str) -> Feed:
        pmu = self.pmus[member.station]
        subscribe = partial(pmu.phasors.subscribe, member.output, stream)
        return Feed(pmu.clock_status, partial(PmuFramePart, member, pmu.layout), subscribe)

    def _device_feed(self, member: DeviceMember) -> Feed:
        """If the device's layout has changed, the member has no station, and stays absent."""
        station = self._device_stations.get(member.source)

        def subscribe(offer: Offer) -> None:
            if station and member.decimation:
                station.offers.append((member.decimation, offer))

        clock = self.state.devices[member.source.device].clock.status
        return Feed(clock, partial(DeviceFramePart, member), subscribe)

    def _follow_devices(self, now_ns: MonotonicNs) -> None:
        """Bring the streams' layouts in line with the devices', after a notice to any PDC that has the old one."""
        members = self.members
        devices = self.state.devices
        if self._has_new_layout or any(each.is_due(now_ns) for each in members.values()):
            self._has_new_layout = False
            self._list_stations()
            for place, stream in self.streams.items():
                if members[place].configured.devices:
                    self._follow_members(stream, members[place], now_ns)
        for place, due_ns in list(self._opening_ns.items()):
            if now_ns >= due_ns or all(devices[name].config for name in members[place].configured.devices):
                del self._opening_ns[place]
                self.streams[place].transport = self._connect(self.streams[place])

    def _follow_members(self, stream: Stream, own: StreamMembers, now_ns: MonotonicNs) -> None:
        plan = stream.plan
        has_audience = stream.state.clients or (stream.is_open and plan.settings.transport == "spontaneous")
        remote = own.choose(self.state.devices, plan.remote, bool(has_audience and plan.members), now_ns)
        if [(each, each.station) for each in remote] != [(each, each.station) for each in plan.remote]:
            plan = own.configured.with_devices(remote)
        stream.is_device_change_pending = own.notice_ends_ns is not None
        stream.follow(plan, self._feeds(plan))
        stream.state.remarks = list(own.remarks(plan))

    def _new_pmu(self, plan: PmuPlan, now_ns: MonotonicNs, before: Pmu | None) -> Pmu:
        pmu = Pmu(plan, self.state.host, now_ns, before)
        for name, feature in self.features.items():
            if part := feature.attach_pmu(pmu, now_ns):
                pmu.parts[name] = part
        return pmu

    def _attach_features(self, station: DeviceStation) -> None:
        settings = self.state.devices[station.identity.device].settings
        station.parts = {}
        for name, feature in self.features.items():
            if part := feature.attach_device_station(station, settings, self._clock()):
                station.parts[name] = part

    def use_archive(self, archive: Archive | None) -> None:
        """Call this after each `apply`."""
        self.state.archive = self.state.journal.archive = archive
        for stream in self.streams.values():
            stream.find_archive()
        for device in self.state.devices.values():
            device.use_archive(archive)
        if archive:
            archive.note_ratings(self._ratings())

    def _ratings(self) -> Ratings:
        ratings = Ratings(devices={name: each.settings.rated for name, each in self.state.devices.items()})
        for member in (member for each in self.streams.values() for member in each.plan.local):
            circuits = self.pmus[member.station].layout.circuits.values()
            volts = {
                row: each.rated for each in circuits if each.kind == "voltage" for row in each.supply_rows.values()
            }
            volts |= {each.main_row: each.rated for each in circuits if each.kind == "voltage"}
            own = ratings.pmus.setdefault(member.station, {})
            own |= {
                channel: rated for channel, row in member.selection.phasor_rows.items() if (rated := volts.get(row))
            }
        return ratings

    def close(self) -> None:
        self.state.journal.note_stop(self._clock())
        for pmu in self.pmus.values():
            pmu.close()
        for stream in self.streams.values():
            stream.transport.close()

    def tick(self, now_ns: MonotonicNs) -> list[str]:
        """Call this every TICK_S. It sends the frames whose wait is over, and gives the stations that it inspected."""
        # After this process has stalled, samples wait in the sockets. Skip one tick, so that they are read before their
        # frames are sent as absent.
        self._skipped = now_ns - self.state.last_tick_ns > _STALL_NS and not self._skipped
        self.state.last_tick_ns = now_ns
        if self._skipped:
            return []
        if self.state.devices:
            self._site_time.tick(now_ns)
        self._follow_devices(now_ns)
        for stream in self.streams.values():
            stream.tick(now_ns)
        # The slow checks are spread over a round.
        self._turn = (self._turn + 1) % TICKS_PER_ROUND
        stations = list(self.pmus)[self._turn :: TICKS_PER_ROUND]
        for station in stations:
            (pmu := self.pmus[station]).inspect(now_ns)
            self.state.journal.follow(pmu, pmu.conditions(now_ns), now_ns)
        for device in list(self.state.devices.values())[self._turn :: TICKS_PER_ROUND]:
            device.inspect(now_ns)
        for stream in list(self.streams.values())[TICKS_PER_ROUND - 1 - self._turn :: TICKS_PER_ROUND]:
            stream.inspect(now_ns)
        if self._turn == 1:
            self.state.journal.follow(self, health.of_daemon(self.state, now_ns), now_ns)
        return stations
