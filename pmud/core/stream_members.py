"""Which of the devices' PMUs a stream carries, and when it takes up a change."""

from collections import Counter
from collections.abc import Iterator, Mapping

from pmud.base.conditions import Condition, ConditionKind
from pmud.base.instants import MonotonicNs
from pmud.base.samples import NS
from pmud.config.device_member import DeviceMember, DevicePmu, device_member
from pmud.config.stream_plan import StreamPlan
from pmud.core.device.device import Device


class StreamMembers:
    """The devices' PMUs that one stream should carry. `configured` is the stream's plan as the file gives it."""

    def __init__(self, configured: StreamPlan) -> None:
        self.configured = configured
        self.wanted: tuple[DeviceMember, ...] = ()
        self.left_out: list[str] = []
        """The devices for which the frames have no room."""
        self.notice_ends_ns: int | None = None
        self._members: dict[tuple[str, DevicePmu], DeviceMember] = {}

    def update(self, devices: Mapping[str, Device], carried: tuple[DeviceMember, ...]) -> None:
        """Work out what the stream should carry. A device that it carries already keeps its room."""
        plan = self.configured
        known = self._members
        offers = {
            name: [
                known.get((each.name, each.source))
                or device_member(each.name, each.source, plan.settings, plan.config.rate)
                for each in devices[name].stations
            ]
            for name in plan.devices
        }
        self._members = {(each.station, each.source): each for members in offers.values() for each in members}
        settled = {each.source.device for each in carried}
        unchanged = {each.source for each in carried}

        def priority(offer: tuple[str, list[DeviceMember]]) -> tuple[bool, bool]:
            return offer[0] not in settled, any(each.source not in unchanged for each in offer[1])

        fitting = plan.devices_that_fit(sorted(offers.items(), key=priority))
        self.wanted = tuple(each for name, members in offers.items() if name in fitting for each in members)
        self.left_out = [name for name in offers if name not in fitting]

    def choose(
        self, devices: Mapping[str, Device], carried: tuple[DeviceMember, ...], needs_notice: bool, now_ns: MonotonicNs
    ) -> tuple[DeviceMember, ...]:
        """What to carry from now on. A notice that is already running is not started again."""
        self.update(devices, carried)
        if self.notice_ends_ns is None:
            self.notice_ends_ns = now_ns + round(self.configured.settings.change_notice_s * NS)
        if self.wanted == carried or not needs_notice or self.is_due(now_ns):
            self.notice_ends_ns = None
            return self.wanted
        # A station may have been renamed meanwhile, because another one now has the same name.
        current = {each.source: each for each in self._members.values()}
        return tuple(current.get(each.source, each) for each in carried)

    def is_due(self, now_ns: MonotonicNs) -> bool:
        return self.notice_ends_ns is not None and now_ns >= self.notice_ends_ns

    def remarks(self, plan: StreamPlan) -> Iterator[Condition]:
        label = plan.settings.label
        for device in self.left_out:
            detail = f"it is left out, because a frame of the stream would be over {plan.limit_bytes} bytes"
            yield Condition(ConditionKind.STREAM_FULL, detail, device, label)
        if shared := [
            str(code) for code, count in Counter(pmu.idcode for pmu in plan.config.pmus).items() if count > 1
        ]:
            yield Condition(ConditionKind.IDCODE_SHARED, f"several PMUs have IDCODE {shared[0]}", stream=label)
