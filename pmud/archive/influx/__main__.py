"""One forwarder. It reads its settings from standard input, and ends with it; progress goes to standard output."""

import json
import os
import random
import sys
import threading
import time
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from pmud.archive.influx.client import OutageError
from pmud.archive.influx.forwarder import Forwarder
from pmud.base.errors import os_reason
from pmud.base.worker import ignore_the_daemons_signals
from pmud.config.storage import InfluxSettings

_POLL_S = 1.0
_LONGEST_BACKOFF_S = 10.0


def _end_with_the_daemon() -> None:
    while os.read(sys.stdin.fileno(), 4096):
        pass
    os._exit(0)


def main() -> None:
    ignore_the_daemons_signals()
    order = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_the_daemon, daemon=True).start()
    forwarder, backoff_s = Forwarder(Path(order.pop("archive")), InfluxSettings(**order)), 0.0
    # From here on it runs only when the daemon has nothing to do.
    with suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    while True:
        try:
            wait_s = 0 if forwarder.step() else _POLL_S
            backoff_s = 0
        except (OutageError, OSError) as error:
            reason = f"the archive cannot be read: {os_reason(error)}" if isinstance(error, OSError) else str(error)
            forwarder.progress.trouble, backoff_s = reason, min(max(_POLL_S, 2 * backoff_s), _LONGEST_BACKOFF_S)
            wait_s = max(backoff_s * random.uniform(0.7, 1), getattr(error, "retry_after_s", 0))
        print(json.dumps(asdict(forwarder.progress)), flush=True)
        time.sleep(wait_s)


if __name__ == "__main__":
    main()
