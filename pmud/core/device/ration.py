"""Keeps one device from flooding the archive with frames or files."""

from pmud.archive.layout import SLACK_S
from pmud.base.samples import NS
from pmud.pdc.device_config import DeviceConfig

# A device may send this much at once, as after a stall, and then twice its rate.
_BURST_NS, _SPEED = 120 * NS, 2
# A new file begins whenever its time jumps, goes wrong or mends, or its layout changes. It may make so many at once,
# and then one in this long.
_BREAKS, _BREAK_NS = 50, 5 * NS


class Ration:
    __slots__ = (
        "_breaks",
        "_config",
        "_cost_ns",
        "_credit_ns",
        "_has_wrong_time",
        "_refilled_ns",
        "_second",
        "_step_s",
    )

    def __init__(self, now_ns: int) -> None:
        self._credit_ns, self._breaks, self._refilled_ns = _BURST_NS, float(_BREAKS), now_ns
        self._config: DeviceConfig | None = None
        self._second = self._step_s = self._cost_ns = 0
        self._has_wrong_time = False

    def spend(self, config: DeviceConfig, second: int, has_wrong_time: bool) -> tuple[str, str] | None:
        """The cause and the reason, if this frame is past the ration."""
        if self._credit_ns <= 0:
            return "too_fast", "it sends far more frames than its configuration says"
        has_changed = config is not self._config or has_wrong_time is not self._has_wrong_time
        if has_changed or not -SLACK_S <= second - self._second <= self._step_s:
            if self._breaks < 1:
                return "wild_time", "its timestamps or its layout keep jumping"
            self._breaks -= 1
            self._config, self._step_s = config, SLACK_S + config.interval_ns // NS
            self._cost_ns = min(NS, config.interval_ns)
            self._has_wrong_time = has_wrong_time
        self._second = second
        self._credit_ns -= self._cost_ns
        return None

    def refill(self, now_ns: int) -> None:
        elapsed_ns, self._refilled_ns = now_ns - self._refilled_ns, now_ns
        self._credit_ns = min(_BURST_NS, self._credit_ns + _SPEED * elapsed_ns)
        self._breaks = min(_BREAKS, self._breaks + elapsed_ns / _BREAK_NS)
