"""Takes the streams that come unasked, from however many senders. Times are on the monotonic clock."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

from pmud.base.instants import MonotonicNs
from pmud.base.samples import NS
from pmud.c37118 import wire
from pmud.pdc.consumer import FrameConsumer
from pmud.pdc.intake import FrameIntake, device_splitter, report_damage

# After a longer pause a sender may have restarted, so its frames wait for its next configuration.
_GAP_S = 2
# A port that has sent a configuration and then no data for this long sends them on behalf of another port.
_CONFIG_ONLY_NS = NS // 2
_MAX_HELD_BYTES = 64 << 20


class Origin(NamedTuple):
    """Where a stream comes from."""

    host: str
    port: int
    flow: Hashable = None
    """In a capture, one port may serve several clients, each with its own copy of the frames."""


@dataclass(slots=True)
class _SendingPort:
    """One port that a device sends from, and what has come from it."""

    intake: FrameIntake
    heard_ns: int = 0
    has_data: bool = False
    config: bytes = b""
    config_ns: int = 0
    config_from: "_SendingPort | None" = None
    """The port whose configurations it uses, if it sends none itself."""


class Listener:
    """Sorts unasked frames by their sender and IDCODE.

    `consumer_for` is called once for each sender and IDCODE. Beyond `most_streams`, the longest silent goes.
    """

    def __init__(
        self, consumer_for: Callable[[Origin, int], FrameConsumer], wants_cfg3: bool, most_streams: int
    ) -> None:
        self._consumer_for = consumer_for
        self._most_streams = most_streams
        self._wanted_kind = wire.CFG3 if wants_cfg3 else wire.CFG2
        self._ports: dict[tuple[Origin, int], _SendingPort] = {}

    @property
    def has_config(self) -> bool:
        return any(port.config for port in self._ports.values())

    @property
    def held_bytes(self) -> int:
        return sum(port.intake.matcher.held_bytes for port in self._ports.values())

    def receive(
        self, datagram: bytes, origin: Origin, idcode: int | None, now_ns: MonotonicNs, faults: FrameConsumer
    ) -> None:
        """With an `idcode`, only that stream is taken. `faults` hears of the damage."""
        port = self._ports.get((origin, int.from_bytes(datagram[4:6])))
        if port and port.intake.matcher.take_if_next(datagram, now_ns):
            port.heard_ns = now_ns
            return
        splitter = device_splitter()
        for frame in splitter.feed(datagram):
            if idcode in (None, int.from_bytes(frame[4:6])):
                self.take(frame, origin, now_ns)
        splitter.discard()
        report_damage(splitter, faults)

    def take(self, frame: bytes, origin: Origin, now_ns: MonotonicNs) -> None:
        kind = frame[1] >> 4
        key = (origin, int.from_bytes(frame[4:6]))
        if kind not in (wire.DATA, wire.CFG2, wire.CFG3):
            return
        port = self._ports.get(key) or self._add(key)
        port.heard_ns = now_ns
        if kind == wire.DATA:
            port.has_data = True
            if not (port.config or port.config_from):
                self._borrow_config(key, port, now_ns)
        else:
            port.config_ns = port.config_ns if port.config else now_ns
            port.config = frame
            port.config_from = None
            for borrower in self._ports.values() if not port.has_data else ():
                if borrower.config_from is port:
                    borrower.intake.take(frame, now_ns)
        port.intake.take(frame, now_ns)

    def _add(self, key: tuple[Origin, int]) -> _SendingPort:
        if len(self._ports) >= self._most_streams:
            del self._ports[min(self._ports, key=lambda each: self._ports[each].heard_ns)]
        port = self._ports[key] = _SendingPort(FrameIntake(self._consumer_for(*key), _GAP_S, None, self._wanted_kind))
        return port

    def _borrow_config(self, key: tuple[Origin, int], port: _SendingPort, now_ns: MonotonicNs) -> None:
        """A device may send its data from another port than its configuration."""
        lenders = [
            other
            for (origin, idcode), other in self._ports.items()
            if (origin.host, idcode) == (key[0].host, key[1]) and other.config and not other.has_data
        ]
        if len({each.config[wire.BODY_START : -2] for each in lenders}) == 1:
            lender = lenders[-1]
            if now_ns - lender.config_ns >= _CONFIG_ONLY_NS:
                port.config_from = lender
                port.intake.take(lender.config, now_ns)

    def expire(self, now_ns: MonotonicNs) -> None:
        """Call this about once a second."""
        is_full = self.held_bytes > _MAX_HELD_BYTES
        for matcher in [port.intake.matcher for port in self._ports.values()]:
            if is_full:
                matcher.finish(now_ns)
            elif matcher.held_bytes:
                matcher.expire(now_ns)

    def finish(self, now_ns: MonotonicNs) -> None:
        """No more frames will come."""
        for key, port in self._ports.items():
            if port.has_data and not (port.config or port.config_from):
                self._borrow_config(key, port, MonotonicNs(now_ns + _CONFIG_ONLY_NS))
            port.intake.matcher.finish(now_ns)
