"""A device that takes no commands. Of all that send with its IDCODE, one is followed until it falls silent."""

from pmud.base.instants import MonotonicNs
from pmud.core.device.device import Device
from pmud.pdc.consumer import FrameConsumer, UnannouncedChange
from pmud.pdc.device_config import DeviceConfig
from pmud.pdc.listener import Listener, Origin

_MOST_ORIGINS = 8


class SpontaneousInput:
    """Takes the datagrams for one such device, and chooses whose to follow."""

    def __init__(self, device: Device) -> None:
        self.device = device
        self.followed: _Candidate | None = None
        self.holder: _Candidate | None = None
        """The one whose held frames the device keeps aside."""
        self._listener = Listener(lambda origin, _: _Candidate(self, origin), device.settings.cfg3, _MOST_ORIGINS)

    def receive(self, datagram: bytes, origin: Origin, now_ns: MonotonicNs) -> None:
        self._listener.receive(datagram, origin, self.device.settings.idcode, now_ns, self.device)

    def inspect(self, now_ns: MonotonicNs) -> None:
        self._listener.expire(now_ns)
        is_waiting = self._listener.held_bytes > 0
        self.device.connection_trouble = (
            "data comes, and waits for the device to send its configuration" if is_waiting else ""
        )


class _Candidate(FrameConsumer):
    def __init__(self, owner: SpontaneousInput, origin: Origin) -> None:
        self._owner = owner
        self._origin = origin
        self._config: DeviceConfig | None = None

    def on_config(self, config: DeviceConfig) -> None:
        self._config = config
        if self._owner.followed is self:
            self._owner.device.on_config(config)

    def on_frame(self, config: DeviceConfig, frame: bytes, arrival_ns: MonotonicNs) -> None:
        owner = self._owner
        device = self._owner.device
        if owner.followed is not self:
            if owner.followed and device.is_up(arrival_ns):
                sender = f"{self._origin.host}, port {self._origin.port}"
                device.on_fault("unexpected_sender", f"{sender} sends with the same IDCODE, and is ignored")
                return
            owner.followed = self
            device.on_config(self._config or config)
        device.on_frame(config, frame, arrival_ns)

    def on_fault(self, cause: str, detail: str, frames: int = 1) -> None:
        self._owner.device.on_fault(cause, detail, frames)

    def on_unannounced_change(self, change: UnannouncedChange) -> None:
        if self._owner.followed is self:
            self._owner.device.on_unannounced_change(change)

    def on_held(self, frame: bytes, arrival_ns: MonotonicNs) -> None:
        """A device that has restarted sends from another port, and is not followed until its configuration comes."""
        owner = self._owner
        followed = self._owner.followed
        is_successor = followed and followed._origin.host == self._origin.host and not owner.device.is_up(arrival_ns)
        if followed in (self, None) or is_successor:
            owner.holder = self
            owner.device.on_held(frame, arrival_ns)

    def on_held_settled(self) -> None:
        if self._owner.holder is self:
            self._owner.device.on_held_settled()
