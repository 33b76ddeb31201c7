"""How long an archive has been recording, by pmud's own stopwatch. No date and no device's word goes into it."""

from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel, ValidationError

from pmud.archive import layout

# The readings lie this share of keep_days apart, so a file is kept that much longer than it need be.
_STEP_SHARE = 1 / 256
_LONGEST_STEP_S = 3600


class RecordedTime(BaseModel):
    """The stopwatch, and its readings: at each of those times, the files up to that number had been begun."""

    version: int = 1
    seconds: float = 0
    readings: list[tuple[float, int]] = []

    @classmethod
    def load(cls, archive: Path) -> "RecordedTime":
        """If the file is lost, everything counts as new."""
        try:
            return cls.model_validate_json((archive / layout.RECORDED_TIME).read_bytes())
        except (OSError, ValidationError):
            return cls()

    @property
    def last_sequence(self) -> int:
        return self.readings[-1][1] if self.readings else 0

    def advance(self, seconds: float, last_sequence: int, keep_s: float) -> None:
        self.seconds += seconds
        step_s = min(keep_s * _STEP_SHARE, _LONGEST_STEP_S)
        if last_sequence > self.last_sequence and (not self.readings or self.seconds - self.readings[-1][0] >= step_s):
            self.readings.append((self.seconds, last_sequence))

    def last_begun(self, ago_s: float) -> int:
        """The number of the last file that was begun at least this long ago. Older readings are forgotten."""
        older = [each for each in self.readings if self.seconds - each[0] >= ago_s]
        del self.readings[: max(0, len(older) - 1)]
        return older[-1][1] if older else 0

    def save(self, archive: Path) -> None:
        """If that fails, files are only kept longer."""
        with suppress(OSError):
            layout.replace_file(archive / layout.RECORDED_TIME, self.model_dump_json().encode())
