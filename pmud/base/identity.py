"""Which station is which, and what it is called."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from pmud.base.errors import on_one_line
from pmud.base.names import distinct


class StationIdentity(NamedTuple):
    """Where a station comes from. It is the same in the daemon, and in every stream of the archive that holds it.

    Only PMUs that one device sends under one name and IDCODE have the same.
    """

    device: str
    """It is empty for a PMU that pmud runs itself."""
    own_name: str
    """As its frames state it."""
    idcode: int

    @property
    def plain_name(self) -> str:
        return on_one_line(self.own_name).strip()

    @property
    def qualified_name(self) -> str:
        """Its name beside another station that has the same. A local PMU always keeps its own."""
        return f"{self.plain_name} ({self.device} {self.idcode})".strip() if self.device else self.plain_name


def display_names(stations: Sequence[StationIdentity]) -> list[str]:
    """A name for each that no other has. If one is blank or shared, all that have it get their device and IDCODE."""
    counts = Counter(each.plain_name for each in stations)
    counts[""] += 1
    wanted = [each.plain_name if counts[each.plain_name] == 1 else each.qualified_name for each in stations]
    order = sorted(range(len(stations)), key=lambda place: bool(stations[place].device))
    names = dict(zip(order, distinct([wanted[place] for place in order]), strict=True))
    return [names[place] for place in range(len(stations))]
