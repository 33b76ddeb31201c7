"""Which sender a source belongs to, when several reach its port."""

from collections.abc import Callable
from typing import NamedTuple

from pmud.base.samples import NS, SampleBlock

# The owner must miss a few packets, and be silent this long, before its machine's next port is taken for it.
_PAUSE_NS = NS // 20
_MISSED_PACKETS = 3
# A machine that has sent for less than this, and stopped, was a stray.
_ESTABLISHED_NS = NS // 2
_STRAY_SILENCE_NS = NS // 4
_STRAGGLING_NS = NS
_REMEMBERED = 64


class Sender(NamedTuple):
    machine: str
    """An IP or MAC address."""
    port: int = 0

    def __str__(self) -> str:
        return f"{self.machine} port {self.port}" if self.port else self.machine


class Senders:
    """The first machine keeps the source. A new port of it is the same ADC rebooted, unless both are heard together."""

    __slots__ = (
        "_former", "_newcomers", "_on_change", "_packets", "_since_ns", "heard_ns", "owner", "rivals", "settled",
    )  # fmt: skip

    def __init__(self, on_change: Callable[[Sender], None]) -> None:
        self._on_change = on_change
        self.owner: Sender | None = None
        self.rivals: dict[Sender, int] = {}
        """Those that are known to be another ADC, and since when."""
        self.settled: Sender | None = None
        """The owner, while nobody else is in question. For its packets, setting `heard_ns` will do."""
        self.heard_ns = self._since_ns = self._packets = 0
        self._former: dict[Sender, int] = {}
        self._newcomers: dict[Sender, int] = {}

    def is_rival(self, sender: Sender, now_ns: int) -> bool:
        """Packets from before a reboot can straggle in after the new port's, and then the old port is heard no more."""
        since_ns = self.rivals.get(sender)
        if since_ns is not None and self.heard_ns - since_ns < _STRAGGLING_NS < now_ns - self.heard_ns - _STRAGGLING_NS:
            del self.rivals[sender]
        return sender in self.rivals

    def admits(self, sender: Sender, block: SampleBlock, now_ns: int) -> bool:
        """Whether these samples are the station's."""
        if sender != self.owner and not self._changes_to(sender, block.duration_ns, now_ns):
            self.settled = None
            return False
        if self._newcomers:
            for newcomer in self._newcomers:
                _remember(self.rivals, newcomer, now_ns)
            self._newcomers.clear()
        self.heard_ns, self._packets = now_ns, self._packets + 1
        self.settled = sender if self._packets > 1 else None
        return True

    def _changes_to(self, sender: Sender, packet_ns: int, now_ns: int) -> bool:
        owner, silent_ns = self.owner, now_ns - self.heard_ns
        may_go_on = self._packets > 1 or not self._former  # some senders take a new port for each packet
        if owner is None or (self.heard_ns - self._since_ns < _ESTABLISHED_NS and silent_ns > _STRAY_SILENCE_NS):
            self._since_ns = now_ns
        elif sender.machine != owner.machine:
            return False
        elif sender in self._former:
            # It had only paused, so the one that took its place is another ADC.
            del self._former[sender]
            _remember(self.rivals, owner, now_ns)
        elif may_go_on and silent_ns < max(_PAUSE_NS, _MISSED_PACKETS * packet_ns):
            _remember(self._newcomers, sender, now_ns)
            return False
        else:
            _remember(self._former, owner, now_ns)
        self.owner, self._packets = sender, 0
        self._newcomers.clear()
        self._on_change(sender)
        return True


def _remember(senders: dict[Sender, int], sender: Sender, now_ns: int) -> None:
    senders.setdefault(sender, now_ns)
    if len(senders) > _REMEMBERED:
        del senders[next(iter(senders))]
