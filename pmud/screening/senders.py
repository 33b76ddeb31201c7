"""Which sender a source belongs to, when several reach its port."""

from collections.abc import Callable
from typing import NamedTuple

from pmud.base.instants import MonotonicNs
from pmud.base.samples import NS, SampleBlock

# Another port of the ADC's machine is taken for the restarted ADC only if the old port has been silent for this long,
# and has missed a few packets.
_PAUSE_NS = NS // 20
_MISSED_PACKETS = 3
# A machine that sent for less than this and then stopped was not the ADC, and does not keep the source.
_ESTABLISHED_NS = NS // 2
_STRAY_SILENCE_NS = NS // 4
_LATE_PACKETS_NS = NS
_REMEMBERED = 64


class Sender(NamedTuple):
    """The machine and the port that a datagram came from."""

    machine: str
    """An IP or MAC address."""
    port: int = 0

    def __str__(self) -> str:
        return f"{self.machine} port {self.port}" if self.port else self.machine


class Senders:
    """The first machine that sends keeps the source.

    A new port of that machine is taken to be the same ADC after a reboot, unless both ports send at the same time.
    """

    __slots__ = (
        "_candidates",
        "_former",
        "_on_change",
        "_packets",
        "_since_ns",
        "heard_ns",
        "other_adcs",
        "owner",
        "settled",
    )  # fmt: skip

    def __init__(self, on_change: Callable[[Sender], None]) -> None:
        self._on_change = on_change
        self.owner: Sender | None = None
        self.other_adcs: dict[Sender, int] = {}
        """The senders that are known to be another ADC, and since when."""
        self.settled: Sender | None = None
        """The owner, while no other sender is being considered. For its packets, a caller need only set `heard_ns`."""
        self.heard_ns = self._since_ns = self._packets = 0
        self._former: dict[Sender, int] = {}
        self._candidates: dict[Sender, int] = {}

    def is_other_adc(self, sender: Sender, now_ns: MonotonicNs) -> bool:
        """Whether this sender is known to be another ADC.

        A rebooted ADC can be taken for one by mistake, if packets from its old port arrive after those from the new
        one. That is undone when the old port stays silent.
        """
        since_ns = self.other_adcs.get(sender)
        if (
            since_ns is not None
            and self.heard_ns - since_ns < _LATE_PACKETS_NS < now_ns - self.heard_ns - _LATE_PACKETS_NS
        ):
            del self.other_adcs[sender]
        return sender in self.other_adcs

    def admits(self, sender: Sender, block: SampleBlock, now_ns: MonotonicNs) -> bool:
        """Whether these samples are the station's."""
        if sender != self.owner and not self._changes_to(sender, block.duration_ns, now_ns):
            self.settled = None
            return False
        if self._candidates:
            for candidate in self._candidates:
                _remember(self.other_adcs, candidate, now_ns)
            self._candidates.clear()
        self.heard_ns = now_ns
        self._packets = self._packets + 1
        self.settled = sender if self._packets > 1 else None
        return True

    def _changes_to(self, sender: Sender, packet_ns: int, now_ns: MonotonicNs) -> bool:
        owner = self.owner
        silent_ns = now_ns - self.heard_ns
        may_go_on = self._packets > 1 or not self._former  # some senders take a new port for each packet
        if owner is None or (self.heard_ns - self._since_ns < _ESTABLISHED_NS and silent_ns > _STRAY_SILENCE_NS):
            self._since_ns = now_ns
        elif sender.machine != owner.machine:
            return False
        elif sender in self._former:
            # The earlier owner had only paused. So the sender that took its place is another ADC.
            del self._former[sender]
            _remember(self.other_adcs, owner, now_ns)
        elif may_go_on and silent_ns < max(_PAUSE_NS, _MISSED_PACKETS * packet_ns):
            _remember(self._candidates, sender, now_ns)
            return False
        else:
            _remember(self._former, owner, now_ns)
        self.owner = sender
        self._packets = 0
        self._candidates.clear()
        self._on_change(sender)
        return True


def _remember(senders: dict[Sender, int], sender: Sender, now_ns: MonotonicNs) -> None:
    senders.setdefault(sender, now_ns)
    if len(senders) > _REMEMBERED:
        del senders[next(iter(senders))]
