"""Commands a device, takes its frames, and explains it when nothing comes. Times are on the monotonic clock."""

from typing import NamedTuple

from pmud.base.errors import RunError
from pmud.base.instants import MonotonicNs
from pmud.base.samples import LONG_AGO, NS
from pmud.c37118 import Command, CommandFrame, Stamp, encode, wire
from pmud.pdc.consumer import FrameConsumer
from pmud.pdc.intake import FrameIntake, device_splitter, report_damage

# Some devices take one command from each read, and drop the rest.
_PAUSE_NS = 150_000_000
_ASK_AGAIN_NS = NS
# The configuration is asked for this often, since a device may change its layout with no sign in its data frames.
_CHECK_LAYOUT_NS = 5 * NS
# Some devices do not answer while they send data. One that sends on this connection is stopped after this long.
_UNANSWERED_NS = 3 * NS
# Data that came on the port beside the connection this lately shows that the device has not restarted.
_FLOWING_NS = NS // 2
# After a longer pause on UDP the device is asked for its configuration, since it may have restarted.
_GAP_S = 1


class SubscriptionSettings(NamedTuple):
    """What is asked of a device, and how long its answer may take."""

    idcode: int
    wants_cfg3: bool
    transport: str
    timeout_s: float
    is_by_hand: bool = False
    """`pmud watch` shows whatever IDCODE answers, and its advice names options instead of keys."""


class SilenceError(RunError):
    """The connection stands, but gives nothing that can be used."""


class Subscription:
    """The client's side of one device's stream.

    It outlives its connections, so that frames which are held back can still be read after a new one.

    A device may have one switch for a UDP stream that several PDCs share. So data is only ever turned off if it comes
    on the connection itself.
    """

    __slots__ = (
        "_began_ns",
        "_beside_ns",
        "_bytes",
        "_check_ns",
        "_consumer",
        "_data_ns",
        "_data_splitter",
        "_has_config",
        "_has_own_data",
        "_intake",
        "_matched",
        "_matched_before",
        "_may_stop",
        "_must_start",
        "_request",
        "_requested_ns",
        "_sent_ns",
        "_splitter",
        "matcher",
        "terms",
    )  # fmt: skip

    def __init__(self, terms: SubscriptionSettings, consumer: FrameConsumer) -> None:
        self.terms = terms
        self._consumer = consumer
        self._request = Command.SEND_CFG3 if terms.wants_cfg3 else Command.SEND_CFG2
        self._intake = FrameIntake(
            consumer,
            None if terms.transport == "tcp" else _GAP_S,
            None if terms.is_by_hand else terms.idcode,
            wire.CFG3 if terms.wants_cfg3 else wire.CFG2,
        )
        self.matcher = self._intake.matcher
        self._beside_ns = LONG_AGO
        self.begin(MonotonicNs(0))

    def begin(self, now_ns: MonotonicNs) -> None:
        """A new connection is open."""
        if self.has_data_beside(now_ns):
            self.matcher.forget_requests()
        else:
            self.matcher.restart()
        self._splitter = device_splitter()
        self._data_splitter = device_splitter()
        self._may_stop = self._must_start = True
        self._has_config = self._has_own_data = False
        self._began_ns = self._check_ns = now_ns
        self._sent_ns = self._requested_ns = LONG_AGO
        self._data_ns = now_ns
        self._bytes = 0
        self._matched = self._matched_before = self.matcher.matched

    def has_data_beside(self, now_ns: MonotonicNs) -> bool:
        """Whether data is coming on the UDP port, which needs no connection."""
        return now_ns - self._beside_ns < _FLOWING_NS + (self.matcher.config.interval_ns if self.matcher.config else 0)

    def _note_data(self, is_beside: bool, now_ns: MonotonicNs) -> None:
        if is_beside:
            self._beside_ns = now_ns
        else:
            self._has_own_data = True

    def receive(self, data: bytes, now_ns: MonotonicNs, is_beside: bool = False) -> bool:
        """Bytes from the connection, or from the UDP port beside it. True if `speak` should be called now."""
        splitter = self._data_splitter if is_beside else self._splitter
        matcher = self.matcher
        self._bytes += len(data)
        if not splitter.waiting and matcher.take_if_next(data, now_ns):
            if is_beside or not self._has_own_data:
                self._note_data(is_beside, now_ns)
            return not self._has_config
        configs = matcher.configs
        for frame in splitter.feed(data):
            if frame[1] >> 4 == wire.DATA:
                self._note_data(is_beside, now_ns)
            self._intake.take(frame, now_ns)
        if is_beside or self.terms.transport == "udp":
            # A datagram ends with its frames. Joined to the next, its rest could pass the checksum by chance.
            splitter.discard()
        if splitter.skipped_bytes or splitter.damaged:
            report_damage(splitter, self._consumer)
        if matcher.configs > configs:
            self._may_stop = False
        if matcher.configs > configs or not matcher.wants_config:
            self._requested_ns = LONG_AGO  # a further request need not wait
        return self._requested_ns == LONG_AGO if matcher.wants_config else not self._has_config

    def speak(self, now_ns: MonotonicNs, utc_s: int) -> tuple[bytes, int]:
        """The command to send now, if any, and when to call again. It raises SilenceError if the device is silent."""
        matcher = self.matcher
        matcher.expire(now_ns)
        is_first_config = not self._has_config and not matcher.wants_config
        if is_first_config or matcher.matched > self._matched:
            self._has_config = True
            self._matched = matcher.matched
            self._data_ns = now_ns
        interval_ns = matcher.config.interval_ns if matcher.config and self._has_config else 0
        silent_from_ns = self._data_ns + round(self.terms.timeout_s * NS) + interval_ns
        if now_ns >= silent_from_ns:
            raise SilenceError(self._explain_silence())
        command, due_ns = self._next_command(now_ns)
        if due_ns > now_ns:
            return b"", min(silent_from_ns, due_ns, now_ns + NS // 2)
        self._sent_ns = now_ns
        self._may_stop &= command is not Command.DATA_OFF
        self._must_start &= command is not Command.DATA_ON
        if command is self._request:
            self._requested_ns = now_ns
            self._check_ns = MonotonicNs(now_ns + _CHECK_LAYOUT_NS)
            matcher.note_request(now_ns)
        return self._frame(command, utc_s), now_ns + _PAUSE_NS

    def _next_command(self, now_ns: MonotonicNs) -> tuple[Command, int]:
        earliest_ns = self._sent_ns + _PAUSE_NS
        if self._may_stop and self._has_own_data and now_ns - self._began_ns >= _UNANSWERED_NS:
            return Command.DATA_OFF, earliest_ns
        if self._must_start and self._has_config:
            return Command.DATA_ON, earliest_ns
        if self.matcher.wants_config:
            return self._request, max(earliest_ns, self._requested_ns + _ASK_AGAIN_NS)
        if self._matched == self._matched_before:
            return Command.DATA_ON, self._sent_ns + _ASK_AGAIN_NS
        return self._request, max(earliest_ns, self._check_ns)

    def farewell(self, utc_s: int) -> bytes:
        """On TCP, closing the connection ends its data. On UDP the device would go on sending to a closed port."""
        is_needed = self.terms.transport == "udp" and self._has_own_data
        return self._frame(Command.DATA_OFF, utc_s) if is_needed else b""

    def _frame(self, command: Command, utc_s: int) -> bytes:
        return encode(CommandFrame(self.terms.idcode, command, stamp=Stamp(utc_s)))

    def explain_end(self, reason: str) -> str:
        if self._bytes:
            return reason
        return f"{reason}. It may not allow this address, have too many clients, or want TLS or a client certificate."

    def _explain_silence(self) -> str:
        waited = f"in {self.terms.timeout_s:g} s"
        if self._has_config and self.matcher.wants_config:
            return f"its layout may have changed, and no configuration that fits came {waited}"
        if self._matched > self._matched_before:
            return f"the data has stopped: no readable frame {waited}"
        if self._has_config:
            advice = "give --data-on" if self.terms.is_by_hand else 'set transport = "tcp+udp" and check listen'
            if self.terms.transport == "udp" and not self.terms.is_by_hand:
                advice = "check listen"
            return f"the device sent its configuration, but no data {waited}. If it sends data by UDP, {advice}."
        if self._bytes:
            return f"{self._bytes} bytes came {waited}, but no readable configuration. Is this a C37.118 device?"
        advice = (" Give --idcode." if self.terms.is_by_hand else "") + (
            " Older devices have no CFG-3." if self.terms.wants_cfg3 else ""
        )
        if self.terms.transport == "udp":
            setting = "--data-on" if self.terms.is_by_hand else "listen"
            advice += f" If it answers at a preset port, give that as {setting}."
        return f"no answer {waited}. A device ignores commands for another IDCODE: is it {self.terms.idcode}?{advice}"
