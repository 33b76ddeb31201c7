"""Subscribes to any C37.118 device, and explains it when nothing comes."""

import socket
import ssl
import time
from collections.abc import Callable, Generator
from contextlib import suppress
from pathlib import Path

from pmud import network
from pmud.c37118 import Command, CommandFrame, ConfigFrame, DataFrame, FrameError, FrameReader, Stamp, encode
from pmud.c37118.status import CHANGE_PENDING
from pmud.errors import InputError, RunError, os_reason


def tls_context(ca: Path | None, certificate: Path | None, key: Path | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca)
        if certificate:
            context.load_cert_chain(certificate, key)
    except OSError as error:
        raise InputError(f"cannot load the TLS files: {os_reason(error)}. Give readable PEM files.") from None
    return context


def connect(address: network.Endpoint, by_udp: bool, tls: ssl.SSLContext | None, timeout_s: float) -> socket.socket:
    try:
        if by_udp:
            link = network.udp_sender(target := network.look_up(address))
            link.connect(network.resolved(target))
            return link
        link = socket.create_connection(address, timeout_s)
        return tls.wrap_socket(link, server_hostname=address[0]) if tls else link
    except ssl.SSLError as error:
        raise RunError(f"{address}: TLS failed: {os_reason(error)}. Check --tls-ca and the device's name.") from None
    except OSError as error:
        raise RunError(
            f"{address}: cannot connect: {os_reason(error)}. Check the address, and that the device runs."
        ) from None


class Subscription:
    """With no `request`, it only listens, as to a spontaneous stream."""

    def __init__(self, link: socket.socket, idcode: int, request: Command | None, timeout_s: float) -> None:
        self._link, self._idcode, self._request, self._timeout_s = link, idcode, request, timeout_s
        self._reader = FrameReader()
        self._bytes = self._frames = 0
        self._last_fault = ""

    def frames(self, on_fault: Callable[[str], None]) -> Generator[tuple[ConfigFrame, DataFrame], None, None]:
        """Data frames, each with the configuration that describes it."""
        config, was_changing, deadline_s = None, False, time.monotonic() + self._timeout_s
        self._send(Command.DATA_OFF)
        self._send(self._request)
        try:
            while True:
                for frame in self._reader.feed(self._receive(deadline_s)):
                    if isinstance(frame, FrameError) and config and str(frame) != self._last_fault:
                        self._last_fault = str(frame)
                        on_fault(self._last_fault)
                        self._send(self._request)
                    elif isinstance(frame, ConfigFrame) and frame.kind != 1:
                        if config is None:
                            self._send(Command.DATA_ON)
                            deadline_s = time.monotonic() + self._timeout_s + max(0, -frame.rate)
                        config = frame
                    elif isinstance(frame, DataFrame) and config:
                        is_changing = any(pmu.stat & CHANGE_PENDING for pmu in frame.pmus)
                        if was_changing and not is_changing:
                            self._send(self._request)
                        was_changing, self._frames = is_changing, self._frames + 1
                        yield config, frame
                        deadline_s = time.monotonic() + self._timeout_s + max(0, -config.rate)
        finally:
            self._send(Command.DATA_OFF)

    def _send(self, command: Command | None) -> None:
        # A device that has hung up may still have left frames to read.
        with suppress(OSError):
            if command and self._request:
                self._link.sendall(encode(CommandFrame(self._idcode, command, stamp=Stamp(int(time.time())))))

    def _receive(self, deadline_s: float) -> bytes:
        try:
            if (left_s := deadline_s - time.monotonic()) <= 0:
                raise TimeoutError
            self._link.settimeout(left_s)
            data = self._link.recv(65536)
        except TimeoutError:
            raise RunError(self._explain_silence()) from None
        except OSError as error:
            raise RunError(self._explain_end(os_reason(error))) from None
        if not data and self._link.type == socket.SOCK_STREAM:
            raise RunError(self._explain_end("the device closed the connection"))
        self._bytes += len(data)
        return data

    def _explain_end(self, reason: str) -> str:
        if self._bytes:
            return reason
        return f"{reason}. It may not allow this address, have too many clients, or want TLS or a client certificate."

    def _explain_silence(self) -> str:
        waited = f"in {self._timeout_s:g} s"
        if self._frames:
            return f"the data has stopped: no readable frame {waited}"
        if self._reader.config:
            return f"the device sent its configuration, but no data {waited}. It may send data by UDP; see --listen."
        if self._request is None:
            return f"no configuration frame came {waited}. Check the address, or give a longer --timeout."
        if self._bytes:
            return f"{self._bytes} bytes came {waited}, but no readable configuration. Is this a C37.118 device?"
        return (
            f"no answer {waited}. A device ignores commands for another IDCODE: is it {self._idcode}? Give --idcode."
            + (" Older devices have no CFG-3." if self._request is Command.SEND_CFG3 else "")
        )
