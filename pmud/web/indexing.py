"""Keeps an archive's index up to date, in a worker process."""

import asyncio
from collections.abc import Callable
from contextlib import closing

from pmud.archive.history.library import Folders, build_some
from pmud.base.worker import Worker

_TURN_S, _PAUSE_S, _IDLE_S = 2.0, 10.0, 1.0


async def keep_indexing(folders: Callable[[], Folders | None], on_error: Callable[[Exception], None]) -> None:
    """Until it is cancelled. `folders` gives None while there is nothing to index."""
    with closing(Worker()) as worker:
        while True:
            pause_s = _IDLE_S
            try:
                if current := folders():
                    pause_s = _PAUSE_S if await asyncio.to_thread(worker.call, build_some, current, _TURN_S) else 0
            except Exception as error:
                on_error(error)
                pause_s = _PAUSE_S
            await asyncio.sleep(pause_s)
