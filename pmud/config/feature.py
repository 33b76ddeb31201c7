"""How a feature adds its table to the configuration."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

from pydantic import create_model

from pmud.base.features import provided
from pmud.base.files import Table

if TYPE_CHECKING:
    from pmud.config.schema import PmuSettings

Owner = Literal["pmu", "device"]


class FeatureSettings(Table):
    """A feature's table, such as [pmu.recorder]. A PMU or a device has the feature if it has the table."""

    key: ClassVar[str]
    """The table's name."""
    owners: ClassVar[tuple[Owner, ...]] = ("pmu",)
    """The tables that it may stand in."""
    keeps_records: ClassVar[bool] = False
    """If so, it needs the archive, and a part of that is set aside for disturbance records."""

    @classmethod
    def of(cls, owner: "FeatureOwner") -> Self | None:
        """The table of this PMU or device, if it has one."""
        table: Self | None = getattr(owner, cls.key, None)
        return table

    @property
    def trigger_delay_s(self) -> float | None:
        """How long after their time the feature knows its triggers for the recorder. None if it has none."""
        return None

    def summary(self, pmu: "PmuSettings") -> Iterator[str]:
        """Its lines in `pmud check`."""
        yield from ()

    def remarks(self, pmu: "PmuSettings") -> Iterator[str]:
        """What is valid, but probably not meant."""
        yield from ()


class FeatureOwner(Table):
    """A table in which features may have theirs."""

    @property
    def features(self) -> list[FeatureSettings]:
        """Those that it has."""
        return [value for _, value in self if isinstance(value, FeatureSettings)]


def with_feature_tables(owner: Owner) -> type[FeatureOwner]:
    """A base for the table of a PMU or a device, with a key for each feature that may stand in it."""
    tables = provided("settings", "SETTINGS").values()
    fields: dict[str, Any] = {each.key: (each | None, None) for each in tables if owner in each.owners}
    return create_model(f"{owner} features", __base__=FeatureOwner, **fields)
