"""Times as the report's reader knows them."""

from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pmud.base.errors import InputError
from pmud.base.instants import LEAST_DATE_S


@dataclass(frozen=True)
class LocalTime:
    """Writes times in one zone."""

    zone: tzinfo | None = UTC
    """None is this computer's."""

    @classmethod
    def named(cls, name: str) -> "LocalTime":
        try:
            return cls(UTC if name.upper() == "UTC" else ZoneInfo(name))
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise InputError(f"--timezone: {name!r:.60} is not known here; give a name such as Europe/Prague") from None

    def moment(self, time_s: float) -> datetime:
        return datetime.fromtimestamp(time_s, UTC).astimezone(self.zone)

    def minute(self, time_s: float) -> str:
        """A recording without a date has seconds from its start."""
        return f"{self.moment(time_s):%Y-%m-%d %H:%M}" if time_s > LEAST_DATE_S else f"{time_s:.0f} s"

    def instant(self, time_s: float) -> str:
        if time_s <= LEAST_DATE_S:
            return f"{time_s:.3f} s"
        return self.moment(time_s).replace(tzinfo=None).isoformat(" ", "milliseconds")

    def period(self, first_s: float, end_s: float) -> str:
        first = self.minute(first_s)
        end = self.minute(end_s)
        is_one_day = first_s > LEAST_DATE_S and first.split()[0] == end.split()[0]
        return f"{first} to {end.split()[1] if is_one_day else end}"

    def description(self, first_s: float, end_s: float) -> str:
        if end_s <= LEAST_DATE_S:
            return "Seconds from the start, since the recording has no date"
        if self.zone is UTC:
            return "UTC"
        moments = [self.moment(each) for each in (first_s, end_s)]
        offsets = " and then ".join(dict.fromkeys(f"{each:%Z}, UTC{each.isoformat()[-6:]}" for each in moments))
        return f"{self.zone or 'Local time'} ({offsets})"
