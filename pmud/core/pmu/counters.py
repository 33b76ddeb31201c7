"""What a PMU's input has brought, and what of it was lost."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from pmud.base.conditions import ConditionKind, RecentConditions
from pmud.base.instants import MonotonicNs
from pmud.core.station import Reading

LOSS_CAUSES = (
    "lost", "repeated", "late", "truncated", "checksum", "malformed", "wild_time", "unexpected_sender", "other_stream",
    "unusable", "overload",
)  # fmt: skip
_CONDITIONS = {"overload": ConditionKind.OVERLOAD, "unexpected_sender": ConditionKind.SECOND_SENDER}
_HARMLESS_CAUSES = ("repeated", "other_stream")


@dataclass(slots=True)
class InputCounters:
    """The totals of one PMU's input. A loss also becomes a condition."""

    recent_conditions: RecentConditions
    packets: int = 0
    samples: int = 0
    skipped_bytes: int = 0
    wild_blocks: int = 0
    time_jumps: int = 0
    restarts: int = 0
    losses: dict[str, int] = field(default_factory=lambda: dict.fromkeys(LOSS_CAUSES, 0))
    trouble: str = "no samples have come yet"
    """The last reason why input was not used."""

    def lose(self, cause: str, packets: int, now_ns: MonotonicNs, detail: str = "") -> None:
        self.losses[cause] += packets
        self.trouble = detail or f"{packets} packet(s): {cause.replace('_', ' ')}"
        if cause not in _HARMLESS_CAUSES:
            self.recent_conditions.note(_CONDITIONS.get(cause, ConditionKind.PACKETS_LOST), self.trouble, now_ns, cause)

    def readings(self) -> Iterator[Reading]:
        yield Reading("restarts_total", {}, self.restarts)
        yield Reading("input_wild_blocks_total", {}, self.wild_blocks)
        yield Reading("input_packets_total", {}, self.packets)
        yield Reading("input_samples_total", {}, self.samples)
        yield Reading("input_skipped_bytes_total", {}, self.skipped_bytes)
        yield Reading("input_time_jumps_total", {}, self.time_jumps)
        for cause, count in self.losses.items():
            yield Reading("input_losses_total", {"cause": cause}, count)
