"""An ADC on a serial port, which may be unplugged at any time."""

import asyncio
import re
import termios
import time

from serial_asyncio_fast import create_serial_connection

from pmud.adc import native
from pmud.daemon.pmu import Pmu
from pmud.framing import DocumentSplitter, Splitter

FIRST_RETRY_S, LAST_RETRY_S = 0.05, 1.0
# A board that says nothing for this long has probably been reset, and is set up again.
_SILENCE_S = 3.0


class _Reader(asyncio.Protocol):
    def __init__(self, pmu: Pmu) -> None:
        self._pmu = pmu
        source = pmu.settings.source
        self._splitter: Splitter | DocumentSplitter = native.splitter()
        if source.board:
            self._splitter = source.board.splitter()
        elif source.format == "openpmu":
            self._splitter = DocumentSplitter(re.compile(rb"<OpenPMU[\s>]"), b"</OpenPMU>")
        self.packets = 0
        self.closed: asyncio.Future[Exception | None] = asyncio.get_running_loop().create_future()

    def data_received(self, data: bytes) -> None:
        pmu, now_ns = self._pmu, time.monotonic_ns()
        for packet in self._splitter.feed(data):
            self.packets += 1
            for block in pmu.decode(packet):
                pmu.take(block, now_ns)
        damaged, skipped_bytes = self._splitter.take_counts()
        pmu.state.skipped_bytes += skipped_bytes
        if damaged:
            pmu.lose("checksum", damaged, "a damaged packet on the serial line")
        elif skipped_bytes and not self.packets:
            pmu.state.trouble = "bytes come, but no packet; check the format and the baud rate"

    def connection_lost(self, error: Exception | None) -> None:
        if not self.closed.done():
            self.closed.set_result(error)


async def read_serial(pmu: Pmu) -> None:
    """Runs until it is cancelled."""
    retry_s = FIRST_RETRY_S
    while True:
        reader = _Reader(pmu)
        try:
            error = await _read_until_closed(pmu, reader)
        except (OSError, ValueError, termios.error) as failure:
            error = failure
        pmu.complain("serial", f"cannot read {pmu.settings.source.device}, and will try again: {error}")
        retry_s = FIRST_RETRY_S if reader.packets else min(2 * retry_s, LAST_RETRY_S)
        await asyncio.sleep(retry_s)


async def _read_until_closed(pmu: Pmu, reader: _Reader) -> Exception | None:
    source, board = pmu.settings.source, pmu.settings.source.board
    transport, _ = await create_serial_connection(
        asyncio.get_running_loop(), lambda: reader, str(source.device), baudrate=source.baud, exclusive=True
    )
    try:
        packets = 0
        while not reader.closed.done():
            if board and reader.packets == packets:
                transport.write(board.start_commands())
            packets = reader.packets
            await asyncio.wait([reader.closed], timeout=_SILENCE_S)
        return reader.closed.result()
    finally:
        if not transport.is_closing():
            if board:
                transport.write(b"STOP\n")
            transport.abort()
