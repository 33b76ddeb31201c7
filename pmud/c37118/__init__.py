"""IEEE C37.118.2-2011 frames: bytes in, values out, and back. The names below are the public interface."""

from pmud.c37118.codec import FrameError, FrameReader, decode, encode
from pmud.c37118.model import (
    AnalogChannel,
    Command,
    CommandFrame,
    ConfigFrame,
    DataFrame,
    DigitalWord,
    Frame,
    HeaderFrame,
    PhasorChannel,
    PmuConfig,
    PmuData,
    Stamp,
)
from pmud.c37118.status import describe_stat

__all__ = [
    "AnalogChannel",
    "Command",
    "CommandFrame",
    "ConfigFrame",
    "DataFrame",
    "DigitalWord",
    "Frame",
    "FrameError",
    "FrameReader",
    "HeaderFrame",
    "PhasorChannel",
    "PmuConfig",
    "PmuData",
    "Stamp",
    "decode",
    "describe_stat",
    "encode",
]
