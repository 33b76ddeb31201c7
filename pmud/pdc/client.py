"""Subscribes to any C37.118 device, and explains it when nothing comes."""

import select
import socket
import ssl
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pmud.base.errors import InputError, RunError, os_reason
from pmud.c37118 import Command, CommandFrame, ConfigFrame, DataFrame, Frame, FrameError, FrameReader, Stamp, encode
from pmud.c37118.codec import UndescribedError
from pmud.c37118.status import CHANGE_PENDING
from pmud.linux import network


class Received(NamedTuple):
    """A data frame and the configuration that describes it, both also as they came."""

    config: ConfigFrame
    frame: DataFrame
    raw_config: bytes
    raw: bytes
    sender: str = ""
    """Where several devices share a port."""


Frames = Generator[Received, None, None]

# Some devices take one command from each read, and drop the rest.
_PAUSE_S = 0.15
_ASK_AGAIN_S = 1.0
_READ_BYTES = 65536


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
    """Commands a device on `link`. Its data comes there too, or on `data_link`."""

    def __init__(
        self, link: socket.socket, data_link: socket.socket | None, idcode: int, request: Command, timeout_s: float
    ) -> None:
        self._link, self._data_link = link, data_link
        self._idcode, self._request, self._timeout_s = idcode, request, timeout_s
        self._reader, self._data_reader = FrameReader(), FrameReader()
        self._commands = deque([Command.DATA_OFF, request])
        self._sent_s = -_PAUSE_S
        self._config: ConfigFrame | None = None
        self._wants_config, self._was_changing = True, False
        self._bytes = self._frames = 0
        self._last_fault = ""

    def frames(self, on_fault: Callable[[str], None]) -> Frames:
        deadline_s, raw_config = time.monotonic() + self._timeout_s, b""
        try:
            while True:
                for frame, raw in self._receive(deadline_s):
                    if isinstance(frame, FrameError):
                        self._on_error(frame, on_fault)
                    elif isinstance(frame, ConfigFrame) and frame.kind != 1:
                        if self._config is None:
                            self._commands = deque([Command.DATA_ON])
                            deadline_s = time.monotonic() + self._timeout_s + max(0, -frame.rate)
                        self._config = self._data_reader.config = frame
                        self._wants_config, raw_config = False, raw
                    elif isinstance(frame, DataFrame) and self._config:
                        # The 2011 edition clears the bit at a change, and that of 2005 sets it.
                        is_changing = any(pmu.stat & CHANGE_PENDING for pmu in frame.pmus)
                        if is_changing != self._was_changing:
                            self._ask_for_config()
                        self._was_changing, self._frames = is_changing, self._frames + 1
                        yield Received(self._config, frame, raw_config, raw)
                        deadline_s = time.monotonic() + self._timeout_s + max(0, -self._config.rate)
        finally:
            self._send(Command.DATA_OFF)

    def _on_error(self, error: FrameError, on_fault: Callable[[str], None]) -> None:
        if isinstance(error, UndescribedError) and self._config is None:
            return
        if str(error) != self._last_fault:
            self._last_fault = str(error)
            on_fault(self._last_fault)
        if isinstance(error, UndescribedError):
            self._ask_for_config()

    def _ask_for_config(self) -> None:
        if not self._wants_config:
            self._wants_config = True
            self._commands.append(self._request)

    def _speak(self) -> float:
        """Send the next command if it is time, or ask again for what has not come. Gives when to look again."""
        now_s = time.monotonic()
        if not self._commands and now_s - self._sent_s >= _ASK_AGAIN_S and (self._wants_config or not self._frames):
            self._commands.append(self._request if self._wants_config else Command.DATA_ON)
        if self._commands and now_s - self._sent_s >= _PAUSE_S:
            self._send(self._commands.popleft())
            self._sent_s = now_s
        return now_s + _PAUSE_S

    def _send(self, command: Command) -> None:
        # A device that has hung up may still have left frames to read.
        with suppress(OSError):
            self._link.sendall(encode(CommandFrame(self._idcode, command, stamp=Stamp(int(time.time())))))

    def _receive(self, deadline_s: float) -> Iterator[tuple[Frame | FrameError, bytes]]:
        link, wake_s = self._link, self._speak()
        if time.monotonic() >= deadline_s:
            raise RunError(self._explain_silence())
        links = [link, self._data_link] if self._data_link else [link]
        is_buffered = isinstance(link, ssl.SSLSocket) and link.pending()
        for ready in [link] if is_buffered else select.select(links, [], [], max(0, wake_s - time.monotonic()))[0]:
            try:
                ready.settimeout(_PAUSE_S)
                data = ready.recv(_READ_BYTES)
            except TimeoutError:  # TLS had only a message of its own
                continue
            except OSError as error:
                raise RunError(self._explain_end(os_reason(error))) from None
            if not data and ready.type == socket.SOCK_STREAM:
                raise RunError(self._explain_end("the device closed the connection"))
            self._bytes += len(data)
            yield from (self._reader if ready is link else self._data_reader).feed_raw(data)

    def _explain_end(self, reason: str) -> str:
        if self._bytes:
            return reason
        return f"{reason}. It may not allow this address, have too many clients, or want TLS or a client certificate."

    def _explain_silence(self) -> str:
        waited = f"in {self._timeout_s:g} s"
        if self._frames:
            return f"the data has stopped: no readable frame {waited}"
        if self._config:
            return f"the device sent its configuration, but no data {waited}. If it sends data by UDP, give --data-on."
        if self._last_fault:
            return f"no readable configuration came {waited}: {self._last_fault}"
        if self._bytes:
            return f"{self._bytes} bytes came {waited}, but no readable configuration. Is this a C37.118 device?"
        return (
            f"no answer {waited}. A device ignores commands for another IDCODE: is it {self._idcode}? Give --idcode."
            + (" Older devices have no CFG-3." if self._request is Command.SEND_CFG3 else "")
        )
