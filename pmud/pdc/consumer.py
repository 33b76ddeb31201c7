"""What a client gives its frames to."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from pmud.base.instants import MonotonicNs
from pmud.c37118 import PmuConfig
from pmud.pdc.device_config import DeviceConfig

FAULT_CAUSES = ("checksum", "malformed", "other_idcode", "undescribed")


class UnannouncedChange(NamedTuple):
    """The last frames were given with a configuration that the device may already have left."""

    config: DeviceConfig
    places: list[int]
    """Its PMUs whose blocks now mean something else."""
    frames: int
    since_ns: int
    """The frames that came before this are known to have been read rightly."""

    @property
    def pmus(self) -> list[PmuConfig]:
        return [self.config.config.pmus[place] for place in self.places]

    @property
    def sentence(self) -> str:
        return f"its layout has changed with no notice, so the last {self.frames} frame(s) may have been misread"


class FrameConsumer(ABC):
    """Takes one stream's configurations, frames and faults."""

    __slots__ = ()

    @abstractmethod
    def on_frame(self, config: DeviceConfig, frame: bytes, arrival_ns: MonotonicNs) -> None:
        """An intact data frame, and the configuration that describes it.

        A frame that was late or held back may have an earlier configuration than the one in force.
        """

    @abstractmethod
    def on_fault(self, cause: str, detail: str, frames: int = 1) -> None:
        """Input that was not used. The cause is one of FAULT_CAUSES."""

    def on_config(self, config: DeviceConfig) -> None:
        """Another configuration is in force."""

    def on_early_frames(self, frames: int) -> None:
        """Data frames were dropped before any configuration came, which is normal on a live stream."""

    def on_unannounced_change(self, change: UnannouncedChange) -> None:
        """It comes before the new configuration."""

    def on_held(self, frame: bytes, arrival_ns: MonotonicNs) -> None:
        """A data frame waits for a configuration."""

    def on_held_settled(self) -> None:
        """The frames that were held have been given or dropped. Any that still wait come to `on_held` again."""
