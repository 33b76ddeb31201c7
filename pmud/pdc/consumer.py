"""What a client gives its frames to."""

from abc import ABC, abstractmethod

from pmud.pdc.device_config import DeviceConfig

FAULT_CAUSES = ("checksum", "malformed", "other_idcode", "undescribed")


class FrameConsumer(ABC):
    __slots__ = ()

    @abstractmethod
    def on_frame(self, config: DeviceConfig, frame: bytes, arrival_ns: int) -> None:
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
