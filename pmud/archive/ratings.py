"""The rated voltages of an archive's stations. Frames do not state them."""

from pathlib import Path

from pydantic import BaseModel, PositiveFloat, ValidationError

from pmud.archive import layout


class Ratings(BaseModel):
    """In volts from phase to neutral, as the configuration last gave them."""

    version: int = 1
    pmus: dict[str, dict[str, PositiveFloat]] = {}
    """By station and channel."""
    devices: dict[str, PositiveFloat | None] = {}

    @classmethod
    def load(cls, archive: Path) -> "Ratings":
        """An older archive has none."""
        try:
            return cls.model_validate_json((archive / layout.RATINGS).read_bytes())
        except (OSError, ValidationError):
            return cls()

    def save(self, archive: Path) -> None:
        """Those of stations that have left the configuration stay. It raises OSError."""
        stored = self.load(archive)
        merged = Ratings(pmus=stored.pmus | self.pmus, devices=stored.devices | self.devices)
        if merged != stored:
            layout.replace_file(archive / layout.RATINGS, merged.model_dump_json().encode())
