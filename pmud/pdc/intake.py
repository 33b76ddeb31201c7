"""One stream's bytes on their way to its matcher: cut into frames, and sorted by kind."""

from pmud.base.framing import Splitter
from pmud.base.instants import MonotonicNs
from pmud.c37118 import FrameError, wire
from pmud.pdc.consumer import FrameConsumer
from pmud.pdc.matching import ConfigMatcher

# Junk that looks like the starts of frames may cost about 4 ms of each read, and is then discarded.
_MOST_WASTED_BYTES = 1 << 20


def device_splitter() -> Splitter:
    """Finds the frames in a device's bytes, and spends only so much on junk."""
    return wire.frame_splitter(most_wasted_bytes=_MOST_WASTED_BYTES)


def report_damage(splitter: Splitter, consumer: FrameConsumer) -> None:
    """Tell the consumer of the damaged frames and the junk that a splitter has met."""
    damaged, skipped_bytes = splitter.take_counts()
    if damaged:
        consumer.on_fault("checksum", "bad checksum", damaged)
    elif skipped_bytes:
        consumer.on_fault("malformed", "bytes came that are no C37.118 frame")


class FrameIntake:
    """Sorts one stream's frames by kind.

    With an `idcode`, frames of other streams are refused. `wanted_kind` is wire.CFG2 or wire.CFG3.
    """

    __slots__ = ("_consumer", "_has_wanted_kind", "_idcode", "_wanted_kind", "matcher")

    def __init__(self, consumer: FrameConsumer, gap_s: int | None, idcode: int | None, wanted_kind: int) -> None:
        self.matcher = ConfigMatcher(consumer, gap_s)
        self._consumer = consumer
        self._idcode = idcode
        self._wanted_kind = wanted_kind
        self._has_wanted_kind = False

    def take(self, frame: bytes, now_ns: MonotonicNs) -> None:
        """An intact frame of any kind."""
        kind = frame[1] >> 4
        idcode = frame[4] << 8 | frame[5]
        config = self.matcher.config
        if kind not in (wire.DATA, wire.CFG2, wire.CFG3):
            return
        expected = config.config.idcode if self._idcode is None and config and kind == wire.DATA else self._idcode
        if expected is not None and idcode != expected:
            self._consumer.on_fault("other_idcode", f"frames come with IDCODE {idcode}, not {expected}")
        elif kind == wire.DATA:
            self.matcher.take_data(frame, now_ns)
        # A device may send both kinds. They would look like changes of its layout, back and forth.
        elif kind == self._wanted_kind or not self._has_wanted_kind:
            try:
                self.matcher.take_config(frame, now_ns)
                self._has_wanted_kind = kind == self._wanted_kind
            except FrameError as error:
                self._consumer.on_fault("malformed", str(error))
