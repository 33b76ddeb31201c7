"""The client's side of the daemon's control socket. It imports little, so that `pmud reload` starts quickly."""

import json
import socket
from pathlib import Path
from typing import NamedTuple

from pmud.base.errors import RunError, os_reason

REQUEST = b"reload\n"
# Under systemd's usual limit of 90 s for a command.
_TIMEOUT_S = 80


class ReloadOutcome(NamedTuple):
    """What the daemon says of a reload."""

    exit_status: int
    """0 if the configuration was accepted, 2 if it is bad, and 1 if what it needs cannot be had."""
    lines: list[str]


def request_reload(path: Path) -> ReloadOutcome:
    """Ask the daemon at this socket to reload, and wait for its answer."""
    try:
        with socket.socket(socket.AF_UNIX) as link:
            link.settimeout(_TIMEOUT_S)
            link.connect(str(path))
            link.sendall(REQUEST)
            return ReloadOutcome(**json.loads(b"".join(iter(lambda: link.recv(65536), b""))))
    except OSError as error:
        raise RunError(f"{path}: no answer: {os_reason(error)}. Is pmud running, with the same --control?") from None
    except (ValueError, TypeError):
        raise RunError(f"{path}: the daemon stopped before it answered; read its log") from None
