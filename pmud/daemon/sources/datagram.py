"""An ADC on UDP or raw Ethernet."""

import socket
import struct
from contextlib import suppress

from pmud.adc.sv_filter import frame_filter, mark_filter
from pmud.base.errors import os_reason
from pmud.base.instants import MonotonicNs, monotonic_ns
from pmud.base.samples import NS
from pmud.config.fields import is_allowed
from pmud.core.pmu.pmu import Pmu
from pmud.daemon.sockets import Socket
from pmud.linux import network, receiver
from pmud.screening.senders import Sender

# A backlog older than this is thrown away, so that an overloaded daemon never falls ever further behind.
MAX_BACKLOG_NS = NS // 4
_MAX_SHED_BATCHES = 64
# The packet that completes a report is looked for when it should have come, and this much later at most. That is the
# latency which it costs.
_LEAST_MARGIN_NS = 100_000
_MOST_MARGIN_NS = 700_000
# The expected arrival time moves by 1/_SMOOTHING of a packet's lateness. Lateness beyond _FAR_NS is no jitter, and is
# followed at once.
_SMOOTHING = 8
_FAR_NS = NS // 50
# At most this many packets are left to wait. A socket's default buffer holds a few times as many.
_MOST_WAITING = 100
# No packet is left to wait longer than this, or it would be taken for a backlog. A long window's first report is far
# off.
_LONGEST_WAIT_NS = NS // 25
# A multicast membership ends without notice when its interface goes. So a silent group is joined again after this long.
_REJOIN_NS = 3 * NS
_SO_MEMINFO = 55
_MEMINFO = struct.Struct("9I")


class DatagramSource:
    """Gives a PMU the packets of a socket.

    It sleeps through the packets that can complete no report, and then takes them all at once.
    """

    __slots__ = (
        "_address", "_descriptor", "_drained_ns", "_heard_ns", "_jitter_ns", "_link", "_mark", "_overflows", "_pmu",
        "_receiver", "_sender", "_socket", "_steady_ns",
    )  # fmt: skip

    def __init__(self, pmu: Pmu, link: Socket, shared: receiver.Receiver) -> None:
        self._pmu = pmu
        self._link = link
        self._receiver = shared
        self._address = receiver.no_address()
        self._sender: Sender | None = None
        self._mark: tuple[int, bytes] | None = None
        self._heard_ns = MonotonicNs(0)
        self._drained_ns = self._steady_ns = self._jitter_ns = self._overflows = 0
        link.attach(self._read, self._begin)

    def close(self) -> None:
        self._link.attach(None)

    def _begin(self, handle: socket.socket) -> None:
        self._socket = handle
        self._descriptor = handle.fileno()
        self._heard_ns = monotonic_ns()
        try:
            receiver.stamp_arrivals(handle)
        except OSError as error:
            detail = (
                f"the kernel does not time packets' arrival ({os_reason(error)}), so they are timed when they are read"
            )
            self._pmu.log.say("arrivals", detail)
        if self._pmu.settings.source.type == "ethernet":
            self._filter_by(None)
        # Packets that gathered during a reload's change notice are old, but they are no sign of overload.
        self._shed()
        self._overflows = self._kernel_drops()

    def _receive(self) -> int:
        try:
            count = self._receiver.receive(self._descriptor, self._drained_ns, self._address)
        except OSError as error:
            self._link.fail(f"cannot receive {self._pmu.settings.source.description}: {os_reason(error)}")
            return 0
        if count < receiver.ROWS:
            self._drained_ns = self._receiver.now_ns
        return count

    def _read(self) -> int | None:
        # One batch for each turn of the loop, so that no source can starve another.
        if not (count := self._receive()):
            return None
        pmu = self._pmu
        batch = self._receiver.batch
        self._heard_ns = now_ns = self._receiver.now_ns
        if now_ns - batch.arrivals_ns.item(0) >= MAX_BACKLOG_NS:
            pmu.counters.lose("overload", count + self._shed(), now_ns, "the daemon fell behind and shed input")
            return None
        if self._receiver.is_known and self._sender:
            pmu.intake.receive(batch, 0, count, self._sender, now_ns)
        else:
            for row in range(count):
                if sender := self._identify(row):
                    pmu.intake.receive(batch, row, row + 1, sender, now_ns)
        return self._next_look_ns(count, batch.arrivals_ns.item(count - 1)) if count < receiver.ROWS else None

    def _next_look_ns(self, count: int, last_ns: int) -> int | None:
        packet_ns = self._pmu.intake.packet_ns
        wanted = self._pmu.intake.packets_wanted()
        late_ns = last_ns - self._steady_ns - round(count * packet_ns)
        if not 0 < late_ns < _FAR_NS:
            late_ns = 0
        self._steady_ns = last_ns - late_ns + late_ns // _SMOOTHING
        self._jitter_ns += (late_ns - self._jitter_ns) // (4 * _SMOOTHING)
        wait_ns = min(round(min(wanted, _MOST_WAITING) * packet_ns), _LONGEST_WAIT_NS)
        margin_ns = min(_LEAST_MARGIN_NS + 4 * self._jitter_ns, _MOST_MARGIN_NS)
        return self._steady_ns + wait_ns + margin_ns if wanted > 1 else None

    def _identify(self, row: int) -> Sender | None:
        sender = receiver.sender_at(address := self._receiver.address(row))
        if not is_allowed(sender.machine, self._pmu.settings.source.allow):
            detail = f"a datagram from {sender.machine}, which `allow` does not list"
            self._pmu.counters.lose("unexpected_sender", 1, self._heard_ns, detail)
            return None
        if sender != self._sender:
            self._sender = sender
        self._address = address
        return self._sender

    def _shed(self) -> int:
        shed = 0
        for _ in range(_MAX_SHED_BATCHES):
            shed += (count := self._receive())
            if count < receiver.ROWS:
                break
        return shed

    def _kernel_drops(self) -> int:
        try:
            return int(_MEMINFO.unpack(self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size))[-1])
        except (OSError, struct.error):
            return 0

    def _filter_by(self, mark: tuple[int, bytes] | None) -> None:
        with suppress(OSError):
            network.attach_filter(
                self._socket, mark_filter(*mark) if mark else frame_filter(self._pmu.settings.source.sv_id)
            )
            self._mark = mark

    def inspect(self, now_ns: MonotonicNs) -> None:
        if self._link.handle is None:
            return
        drops = self._kernel_drops()
        listen = self._pmu.settings.source.listen
        if drops > self._overflows:
            self._pmu.counters.lose("overload", drops - self._overflows, now_ns, "the socket's buffer overflowed")
        self._overflows = drops
        mark = self._pmu.intake.stream_mark if self._pmu.is_up(now_ns) else None
        if self._pmu.settings.source.type == "ethernet" and mark != self._mark:
            self._filter_by(mark)
        if now_ns - self._heard_ns > _REJOIN_NS and listen and listen.ip.is_multicast:
            self._link.fail(None)
