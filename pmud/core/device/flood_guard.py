"""Keeps one device from flooding the archive with frames or files."""

from pmud.archive.layout import SLACK_S
from pmud.base.instants import MonotonicNs
from pmud.base.limiting import RateLimit
from pmud.base.samples import NS
from pmud.pdc.device_config import DeviceConfig

# A device may send the frames of so many seconds at once, as after a stall, and then at twice its rate.
_BURST_S = 120
_SPEED = 2
# A new file begins whenever its time jumps, goes wrong or mends, or its layout changes. It may make so many at once,
# and then one in this long.
_BREAKS = 50
_BREAK_NS = 5 * NS


class FloodGuard:
    """The limits on one device's frames, and on the breaks between them."""

    __slots__ = ("_breaks", "_config", "_frame_s", "_has_wrong_time", "_second", "_seconds", "_step_s")

    def __init__(self) -> None:
        self._seconds = RateLimit(_BURST_S, NS // _SPEED)
        self._breaks = RateLimit(_BREAKS, _BREAK_NS)
        self._config: DeviceConfig | None = None
        self._second = self._step_s = 0
        self._frame_s = 0.0
        self._has_wrong_time = False

    def refusal(
        self, config: DeviceConfig, second: int, has_wrong_time: bool, now_ns: MonotonicNs
    ) -> tuple[str, str] | None:
        """Count a frame. If it is past the limits, this gives the cause and the reason."""
        if self._seconds.wait_ns(now_ns):
            return "too_fast", "it sends far more frames than its configuration says"
        has_changed = config is not self._config or has_wrong_time is not self._has_wrong_time
        if has_changed or not -SLACK_S <= second - self._second <= self._step_s:
            if not self._breaks.admits(now_ns):
                return "wild_time", "its timestamps or its layout keep jumping"
            self._config = config
            self._step_s = SLACK_S + config.interval_ns // NS
            self._frame_s = min(1, config.interval_ns / NS)
            self._has_wrong_time = has_wrong_time
        self._second = second
        self._seconds.count(self._frame_s, now_ns)
        return None
