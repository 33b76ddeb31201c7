"""Saves the devices' configuration frames whenever one has changed."""

import asyncio
from pathlib import Path

from pmud.archive.device_configs import save_configs
from pmud.base.conditions import ConditionKind
from pmud.base.errors import InputError, os_reason
from pmud.base.instants import monotonic_ns
from pmud.core.state import State

_CHECK_S = 0.25
_RETRY_S = 10


class ConfigSaver:
    """Keeps the file of devices up to date."""

    def __init__(self, state: State) -> None:
        self._state = state
        self.path = Path()
        self._saved: tuple[Path, dict[str, bytes]] | None = None
        self._turn = asyncio.Lock()

    async def run(self) -> None:
        """Until it is cancelled."""
        while True:
            is_saved = await self.save()
            await asyncio.sleep(_CHECK_S if is_saved else _RETRY_S)

    async def save(self) -> bool:
        frames = {name: device.config.raw for name, device in self._state.devices.items() if device.config}
        try:
            async with self._turn:
                if frames and (wanted := (self.path, frames)) != self._saved:
                    await asyncio.to_thread(save_configs, *wanted)
                    self._saved = wanted
        except (OSError, InputError) as error:
            reason = f"{self.path}: {os_reason(error)}" if isinstance(error, OSError) else str(error)
            detail = f"a restart would forget the layout of any device that is down then: {reason}"
            self._state.recent_conditions.note(ConditionKind.DEVICES_NOT_SAVED, detail, monotonic_ns())
            return False
        return True
