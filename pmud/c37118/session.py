"""One client of a stream: its bytes in, the replies out."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

from pmud.base.instants import MonotonicNs
from pmud.base.limiting import RateLimit
from pmud.base.samples import NS
from pmud.c37118 import wire
from pmud.c37118.codec import config_body, encode_body, pmu_part, wrap
from pmud.c37118.model import Command, ConfigFrame, ConfigKind, HeaderFrame, PmuConfig, Stamp

MAX_COMMAND_BYTES = 1024
COMMANDS_PER_S = 100
COMMAND_BURST = 500
FAULTS = ("bad_crc", "junk", "foreign_idcode", "unsupported")
_PLAIN_COMMAND_BYTES = 18


@lru_cache(maxsize=4096)
def _known_part(pmu: PmuConfig, kind: ConfigKind) -> bytes:
    return pmu_part(pmu, kind)


def _part(pmu: PmuConfig, kind: ConfigKind) -> bytes:
    """When one PMU of a large stream changes, the others' parts differ only in CFGCNT, their last field."""
    return _known_part(replace(pmu, change_count=0), kind)[:-2] + pmu.change_count.to_bytes(2)


def part_sizes(pmu: PmuConfig) -> tuple[int, int]:
    """What a PMU adds to a CFG-2 and to a CFG-3."""
    return len(_part(pmu, 2)), len(_part(pmu, 3))


class Replies:
    """A stream's answers to commands. The bodies are built once, so a request costs little."""

    def __init__(self, config: ConfigFrame, header: str) -> None:
        self.idcode = config.idcode
        short = [_part(pmu, 2) for pmu in config.pmus]
        long = [_part(pmu, 3) for pmu in config.pmus]
        self._bodies = {
            Command.SEND_HEADER: encode_body(HeaderFrame(config.idcode, header)),
            Command.SEND_CFG1: config_body(replace(config, kind=1), short),
            Command.SEND_CFG2: config_body(replace(config, kind=2), short),
            Command.SEND_CFG3: config_body(replace(config, kind=3), long),
        }
        self.largest_bytes = wire.ENVELOPE_BYTES + max(len(body) for _, body in self._bodies.values())

    def frame(self, command: Command, stamp: Stamp) -> bytes:
        return wrap(*self._bodies[command], self.idcode, stamp)


class Session:
    """One client's commands to a stream.

    The standard has no error replies: a fault is reported to `on_fault` with its cause, and ignored.
    """

    def __init__(self, on_fault: Callable[[str, str], None]) -> None:
        self.wants_data = self.has_commanded = False
        self._config_requests: dict[Command, None] = {}  # the latest last
        self._splitter = wire.frame_splitter(MAX_COMMAND_BYTES)
        self._on_fault = on_fault
        self._commands = RateLimit(COMMAND_BURST, NS // COMMANDS_PER_S)

    @property
    def configs_to_push(self) -> list[Command]:
        """What to send when the layout changes. A client keeps each kind that it has asked for."""
        return list(self._config_requests) or ([Command.SEND_CFG2] if self.wants_data else [])

    def wait_s(self, now_ns: MonotonicNs) -> float:
        """How long the client's input must rest, to keep within the command rate."""
        return self._commands.wait_ns(now_ns) / NS

    def receive(self, data: bytes, idcode: int, now_ns: MonotonicNs) -> list[Command]:
        """The requests for a header or a configuration that these bytes complete."""
        frames = self._splitter.feed(data)
        damaged, skipped_bytes = self._splitter.take_counts()
        for _ in range(damaged):
            self._on_fault("bad_crc", "a frame with a bad checksum")
        if skipped_bytes and not damaged:
            self._on_fault("junk", f"{skipped_bytes} bytes that are no frame")
        self._commands.count(len(frames) + damaged, now_ns)
        commands = [self._obey(frame, idcode) for frame in frames]
        return [command for command in commands if command is not None and command >= Command.SEND_HEADER]

    def _obey(self, frame: bytes, idcode: int) -> Command | None:
        addressee = int.from_bytes(frame[4:6])
        code = int.from_bytes(frame[14:16])
        if frame[1] >> 4 != wire.COMMAND or len(frame) < _PLAIN_COMMAND_BYTES:
            self._on_fault("unsupported", "a frame that is not a command")
        elif addressee != idcode:
            self._on_fault("foreign_idcode", f"a command for IDCODE {addressee}, but this stream is {idcode}")
        elif not Command.DATA_OFF <= code <= Command.SEND_CFG3:
            self._on_fault("unsupported", f"the unsupported command {code}")
        else:
            command = Command(code)
            self.has_commanded = True
            if command <= Command.DATA_ON:
                self.wants_data = command is Command.DATA_ON
            elif command >= Command.SEND_CFG1:
                self._config_requests.pop(command, None)
                self._config_requests[command] = None
            return command
        return None
