"""The file that keeps each device's last configuration frame, so that streams keep their layout across a restart."""

import json
from contextlib import suppress
from pathlib import Path

from pmud.archive.layout import sync
from pmud.base.errors import InputError
from pmud.base.files import replacing
from pmud.c37118 import FrameError
from pmud.pdc.device_config import DeviceConfig

VERSION = 1


def saved_frames(path: Path) -> dict[str, str]:
    """Each device's frame in hex, by its name. If the file is damaged, there are none."""
    with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
        document = json.loads(path.read_bytes())
        if document["version"] == VERSION:
            return dict(document["devices"])
    return {}


def load_configs(path: Path) -> dict[str, DeviceConfig]:
    """The saved configurations.

    By the device's name. What is damaged is left out, since the device will send it again.
    """
    configs = {}
    for name, frame in saved_frames(path).items():
        with suppress(FrameError, ValueError, TypeError):
            configs[name] = DeviceConfig(bytes.fromhex(frame))
    return configs


def save_configs(path: Path, frames: dict[str, bytes]) -> None:
    """Write the file anew. It raises OSError or InputError."""
    if not path.parent.is_dir():
        raise InputError(f"{path.parent}: there is no such folder")
    with replacing(path) as draft:
        draft.write_text(json.dumps({"version": VERSION, "devices": {name: raw.hex() for name, raw in frames.items()}}))
        sync(draft)
