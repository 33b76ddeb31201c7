"""Runs each database's forwarder in a process of its own, where it cannot delay a frame."""

import asyncio
import json
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from pmud.archive.influx.progress import Progress
from pmud.base.conditions import ConditionKind
from pmud.base.errors import os_reason
from pmud.base.worker import start_module
from pmud.config.storage import InfluxSettings
from pmud.core.state import State

_RESTART_S = 5


async def forward(archive: Path, settings: InfluxSettings, state: State) -> None:
    """Until it is cancelled."""
    state.influx[settings.label] = Progress()
    try:
        while True:
            try:
                reason = f"ended with status {await _run(archive, settings, state)}"
            except OSError as error:
                reason = f"failed: {os_reason(error)}"
            state.influx[settings.label].trouble = f"its forwarder {reason}"
            await asyncio.sleep(_RESTART_S)
    finally:
        state.influx.pop(settings.label, None)


def _start(order: bytes) -> "subprocess.Popen[bytes]":
    """Settings go by a pipe, since anyone can read a command line."""
    child = start_module("pmud.archive.influx")
    assert child.stdin
    with suppress(OSError):
        child.stdin.write(order)
        child.stdin.flush()
    return child


async def _run(archive: Path, settings: InfluxSettings, state: State) -> int:
    order = {"archive": archive, "url": settings.url.get_secret_value(), "token_file": settings.token_file}
    child = await asyncio.to_thread(_start, json.dumps(order, default=str).encode() + b"\n")
    reader, label, losses = asyncio.StreamReader(), settings.label, 0
    try:
        pipe, _ = await asyncio.get_running_loop().connect_read_pipe(
            lambda: asyncio.StreamReaderProtocol(reader), child.stdout
        )
        try:
            async for line in reader:
                progress = state.influx[label] = Progress(**json.loads(line))
                if progress.losses > losses:
                    losses = progress.losses
                    state.events.note(
                        ConditionKind.INFLUX_LOSS, f"{label}: {progress.last_loss}", time.monotonic_ns(), label
                    )
        finally:
            pipe.close()
    finally:
        child.kill()
        await asyncio.to_thread(child.wait)
    return child.returncode
