"""Listens to the spontaneous streams that reach one port, from however many devices."""

import socket
import time
from collections.abc import Callable

from pmud.base.errors import RunError
from pmud.c37118 import ConfigFrame, DataFrame, FrameError, decode, wire
from pmud.pdc.client import Frames, Received

# A limit is needed, since anyone who can reach the port could fill the memory.
_MAX_STREAMS = 1024


def listen(link: socket.socket, idcode: int | None, timeout_s: float, on_fault: Callable[[str], None]) -> Frames:
    """With an `idcode`, only that stream."""
    configs: dict[tuple[str, int], dict[int, tuple[ConfigFrame, bytes]]] = {}  # by host and IDCODE, then by port
    faults: set[str] = set()
    deadline_s = time.monotonic() + timeout_s
    while (left_s := deadline_s - time.monotonic()) > 0:
        link.settimeout(left_s)
        try:
            datagram, (host, port, *_) = link.recvfrom(wire.MAX_FRAME_BYTES)
        except TimeoutError:
            break
        splitter = wire.frame_splitter()
        found = set()
        for raw in splitter.feed(datagram):
            key = host, int.from_bytes(raw[4:6])
            known = configs.get(key, {})
            # A device may send its data from another port than its configuration.
            config, raw_config = known.get(port) or (next(iter(known.values())) if len(known) == 1 else (None, b""))
            if idcode not in (None, key[1]) or (config is None and raw[1] >> 4 == wire.DATA):
                continue
            try:
                frame = decode(raw, config)
            except FrameError as error:
                found.add(f"{host}, IDCODE {key[1]}: {error}")
                continue
            if isinstance(frame, ConfigFrame) and frame.kind != 1 and sum(map(len, configs.values())) < _MAX_STREAMS:
                configs.setdefault(key, {})[port] = frame, raw
            elif isinstance(frame, DataFrame) and config:
                # A device that restarts sends from a new port. So it is known by its address and its first station.
                station = config.pmus[0].station if config.pmus else ""
                yield Received(config, frame, raw_config, raw, f"{host} {key[1]} {station[:40]}".strip())
                deadline_s = time.monotonic() + timeout_s + max(0, -config.rate)
        found |= {f"{host}: bad checksum"} if splitter.take_counts()[0] else set()
        for fault in found - faults if len(faults) < _MAX_STREAMS else ():
            faults.add(fault)
            on_fault(fault)
    if configs:
        raise RunError(f"no readable data frame came in {timeout_s:g} s")
    raise RunError(f"no configuration frame came in {timeout_s:g} s. Check the address, or give a longer --timeout.")
