"""An ADC on a serial port, which may be unplugged at any time."""

import asyncio
import errno
import os
import re
import termios
from contextlib import suppress
from typing import cast

import serial
from serial_asyncio_fast import SerialTransport, connection_for_serial

from pmud.adc import native
from pmud.adc.batch import Batch
from pmud.base.errors import os_reason
from pmud.base.framing import DocumentSplitter, Splitter
from pmud.base.instants import MonotonicNs, monotonic_ns
from pmud.base.limiting import Backoff
from pmud.base.samples import NS
from pmud.core.pmu.pmu import Pmu
from pmud.core.state import State
from pmud.daemon.link import RECOVERY_S
from pmud.daemon.sockets import report_to

# A board that sends nothing for this long has probably been reset, and is set up again.
_SILENCE_NS = 3 * NS
_READ_BYTES = 65536


class _Port(serial.Serial):
    def read(self, size: int = 1) -> bytes:
        """Everything that waits, whatever `size` is.

        pyserial's own method fails for a descriptor over 1023, which a daemon with many PDCs reaches. And the
        transport asks for 1 KiB in each turn of the event loop, which a fast board outruns when the daemon is busy.
        """
        try:
            data = os.read(self.fileno(), _READ_BYTES)
        except BlockingIOError:
            return b""
        except OSError as error:
            raise serial.SerialException(os_reason(error)) from None
        if not data:
            raise serial.SerialException("it was unplugged")
        return data


class _PortProtocol(asyncio.Protocol):
    """One open port, until it fails."""

    def __init__(self, pmu: Pmu, port: _Port) -> None:
        self._pmu = pmu
        self._port = port
        self._board = pmu.settings.source.board
        self._transport: SerialTransport | None = None
        self.failure: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self._splitter: Splitter | DocumentSplitter = native.splitter()
        if self._board:
            self._splitter = self._board.splitter()
        elif pmu.settings.source.format == "openpmu":
            self._splitter = DocumentSplitter(re.compile(rb"<OpenPMU[\s>]"), b"</OpenPMU>")
        self._has_had_packet = False
        self._heard_ns = monotonic_ns()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(SerialTransport, transport)
        self._start_board(monotonic_ns())

    def connection_lost(self, error: Exception | None) -> None:
        if not self.failure.done():
            self.failure.set_result(str(error or "it was unplugged"))

    def data_received(self, data: bytes) -> None:
        counters = self._pmu.counters
        now_ns = monotonic_ns()
        for packet in self._splitter.feed(data):
            self._has_had_packet = True
            self._heard_ns = now_ns
            self._pmu.intake.receive(Batch.of_one(packet, now_ns), 0, 1, None, now_ns)
        damaged, skipped_bytes = self._splitter.take_counts()
        counters.skipped_bytes += skipped_bytes
        if damaged:
            counters.lose("checksum", damaged, now_ns, "a damaged packet on the serial line")
        elif skipped_bytes and not self._has_had_packet:
            counters.trouble = "bytes come, but no packet; check the format and the baud rate"

    def inspect(self, now_ns: MonotonicNs) -> None:
        if not self._transport or self._transport.is_closing():
            return
        try:
            # uvloop stops watching a port at its first error, and may do so before a read has failed.
            _ = self._port.in_waiting
        except OSError:
            self._transport.abort()
            return
        if now_ns - self._heard_ns > _SILENCE_NS:
            self._start_board(now_ns)

    def _start_board(self, now_ns: MonotonicNs) -> None:
        self._heard_ns = now_ns
        if self._board:
            self._send(self._board.start_commands())

    def _send(self, commands: bytes) -> None:
        """Commands never wait in a queue. If they are lost, the board's silence has them sent again."""
        if self._transport and not self._transport.is_closing():
            self._transport.write(commands)
            self._transport.flush()  # this transport's name for discarding what the port did not take

    def close(self) -> None:
        if self._board:
            self._send(b"STOP\n")
        if self._transport and not self._transport.is_closing():
            self._transport.abort()
            # The transport would close the port a moment later, but a reload may open it again at once.
            with suppress(OSError):
                self._port.close()


def _reason(error: Exception) -> str:
    """pyserial wraps the terminal's errors, and keeps their number only in the wrapped one."""
    cause = error.__context__
    number = cause.args[0] if isinstance(cause, termios.error) else getattr(error, "errno", None)
    words = {errno.EAGAIN: "another program has it", errno.ENOTTY: "it is not a serial port"}
    return words.get(number) or os.strerror(number) if number else str(error)


class SerialSource:
    """Reads one serial port, and opens it again whenever it fails."""

    def __init__(self, pmu: Pmu, state: State) -> None:
        self._pmu = pmu
        self._source = pmu.settings.source
        self._report = report_to(state, pmu.name)
        self._connection: _PortProtocol | None = None
        self._task = asyncio.create_task(self._keep_open())

    async def _keep_open(self) -> None:
        backoff = Backoff()
        while True:
            self._report(f"cannot read {self._source.device}: {await self._read_until_failure()}")
            await asyncio.sleep(backoff.after_failure(monotonic_ns()) / NS)

    async def _read_until_failure(self) -> str:
        try:
            # A device that hangs can take seconds to open.
            port = await asyncio.to_thread(_Port, self._source.device, self._source.baud, exclusive=True)
            connection = self._connection = _PortProtocol(self._pmu, port)
            await connection_for_serial(asyncio.get_running_loop(), lambda: connection, port)
        except (OSError, ValueError, termios.error) as error:
            return _reason(error)
        has_failed, _ = await asyncio.wait([connection.failure], timeout=RECOVERY_S)
        if not has_failed:
            self._report(None)
        return await connection.failure

    def inspect(self, now_ns: MonotonicNs) -> None:
        if self._connection:
            self._connection.inspect(now_ns)

    def close(self) -> None:
        self._task.cancel()
        if self._connection:
            self._connection.close()
        self._report(None)
