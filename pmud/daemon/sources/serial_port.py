"""An ADC on a serial port, which may be unplugged at any time."""

import errno
import os
import re
import termios
import time
from contextlib import suppress

import serial

from pmud.adc import native
from pmud.base.errors import os_reason
from pmud.base.framing import DocumentSplitter, Splitter
from pmud.base.samples import NS
from pmud.core.pmu.pmu import Pmu
from pmud.core.state import State
from pmud.daemon.link import Link
from pmud.daemon.poller import Poller
from pmud.daemon.sockets import report_to
from pmud.linux.network import AbsentError

# A board that says nothing for this long has probably been reset, and is set up again.
_SILENCE_NS = 3 * NS
_READ_BYTES = 65536


class SerialSource:
    def __init__(self, pmu: Pmu, poller: Poller, state: State) -> None:
        self._pmu, self._source, self._board = pmu, pmu.settings.source, pmu.settings.source.board
        self._packets = self._heard_ns = 0
        self._link = Link(self._open, poller, report_to(state, pmu.settings.station))
        self._link.attach(self._read, self._begin)
        self._link.keep_open()

    def _open(self) -> serial.Serial:
        try:
            return serial.Serial(self._source.device, self._source.baud, timeout=0, exclusive=True)
        except (OSError, ValueError, termios.error) as error:
            number = getattr(error, "errno", None)
            reason = "another program has it" if number == errno.EAGAIN else os.strerror(number) if number else error
            raise AbsentError(f"cannot read {self._source.device}: {reason}") from None

    def _begin(self, port: serial.Serial) -> None:
        self._descriptor, self._packets = port.fileno(), 0
        self._splitter: Splitter | DocumentSplitter = native.splitter()
        if self._board:
            self._splitter = self._board.splitter()
        elif self._source.format == "openpmu":
            self._splitter = DocumentSplitter(re.compile(rb"<OpenPMU[\s>]"), b"</OpenPMU>")
        self._start_board(time.monotonic_ns())

    def _start_board(self, now_ns: int) -> None:
        self._heard_ns = now_ns
        if self._board:
            self._write(self._board.start_commands())

    def _write(self, commands: bytes) -> None:
        """A port that is full or gone loses them, and silence has them sent again."""
        with suppress(OSError):
            os.write(self._descriptor, commands)

    def _read(self) -> None:
        try:
            data, reason = os.read(self._descriptor, _READ_BYTES), "it was unplugged"
        except BlockingIOError:
            return
        except OSError as error:
            data, reason = b"", os_reason(error)
        if not data:
            self._link.fail(f"cannot read {self._source.device}: {reason}")
            return
        pmu, now_ns = self._pmu, time.monotonic_ns()
        for packet in self._splitter.feed(data):
            self._packets, self._heard_ns = self._packets + 1, now_ns
            pmu.receive(packet, None, now_ns)
        damaged, skipped_bytes = self._splitter.take_counts()
        pmu.state.skipped_bytes += skipped_bytes
        if damaged:
            pmu.lose("checksum", damaged, "a damaged packet on the serial line")
        elif skipped_bytes and not self._packets:
            pmu.state.trouble = "bytes come, but no packet; check the format and the baud rate"

    def inspect(self, now_ns: int) -> None:
        if self._link.handle and now_ns - self._heard_ns > _SILENCE_NS:
            self._start_board(now_ns)

    def close(self) -> None:
        if self._board and self._link.handle:
            self._write(b"STOP\n")
        self._link.close()
