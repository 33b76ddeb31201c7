"""`pmud watch --archive`: keeps another device's frames, through its outages."""

import time
from collections.abc import Callable
from contextlib import closing

from pmud.base.backoff import Backoff
from pmud.base.errors import RunError, printable
from pmud.base.samples import NS
from pmud.pdc.client import Frames
from pmud.storage.archive.writer import ArchiveWriter

# Each has a file open.
_MAX_STREAMS = 256


def reconnecting(subscribe: Callable[[], Frames], say: Callable[[str], None]) -> Frames:
    backoff, said = Backoff(), ""
    while True:
        try:
            with closing(subscribe()) as frames:
                for received in frames:
                    if said:
                        say("frames come again")
                        said = ""
                    yield received
        except RunError as error:
            if str(error) != said:
                said = str(error)
                say(f"{said.rstrip('.')}. Trying again.")
        time.sleep(backoff.after_failure(time.monotonic_ns()) / NS)


def archiving(frames: Frames, archive_writer: ArchiveWriter, name: str, say: Callable[[str], None]) -> Frames:
    sinks: dict[str, tuple[bytes, Callable[[bytes], None]]] = {}
    said: set[object] = set()
    with closing(frames):
        for received in frames:
            stream = printable(received.sender) or name
            is_new = stream not in sinks and len(sinks) < _MAX_STREAMS
            if is_new or (stream in sinks and sinks[stream][0] is not received.raw_config):
                sinks[stream] = received.raw_config, archive_writer.stream(stream, received.raw_config)
            troubles: dict[object, str] = {
                each.kind: each.sentence for each in archive_writer.conditions(time.monotonic_ns())
            }
            if stream in sinks:
                sinks[stream][1](received.raw)
            if len(sinks) == _MAX_STREAMS:
                troubles["full"] = f"no more than {_MAX_STREAMS} streams are kept; give --idcode"
            for topic in troubles.keys() - said:
                say(troubles[topic])
            said = set(troubles)
            yield received
