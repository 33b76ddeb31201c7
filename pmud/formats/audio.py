"""WAV and FLAC. Integer samples are counts; floats are taken as they are."""

import re
from pathlib import Path

import numpy as np
import soundfile

from pmud.base.errors import InputError
from pmud.base.samples import MAX_CHANNELS, NS, SampleBlock, uniform_rails
from pmud.formats.model import BLOCK_VALUES, Blocks, ChannelInfo, Hints, Recording

_BITS = {"PCM_S8": 8, "PCM_U8": 8, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
# What a writer that cannot seek back leaves as the length.
_OPEN_LENGTHS = (0xFFFFFFFF, 0x7FFFFFFF)


def open_audio(path: Path, hints: Hints) -> Recording:
    """Open a WAV or FLAC file."""
    try:
        info = soundfile.info(path)
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path}: not a readable WAV or FLAC file: {error.error_string}") from None
    if info.channels > MAX_CHANNELS:
        raise InputError(f"{path}: claims {info.channels} channels, and the limit is {MAX_CHANNELS}")
    sizes = re.search(r"^data\s*: (\d+) \(should be (\d+)\)", info.extra_info, re.MULTILINE)
    if sizes and int(sizes[1]) > int(sizes[2]) and int(sizes[1]) not in _OPEN_LENGTHS:
        raise InputError(f"{path}: claims {sizes[1]} bytes of samples but holds {sizes[2]}; it is cut short or damaged")
    rate_hz = hints.sample_rate_hz or float(info.samplerate)
    full_scale = 2.0 ** (_BITS[info.subtype] - 1) if info.subtype in _BITS else None
    rails = uniform_rails(full_scale - 1, info.channels) if full_scale else None

    def read() -> Blocks:
        done = 0
        try:
            with soundfile.SoundFile(path) as file:
                while len(frames := file.read(BLOCK_VALUES // info.channels, always_2d=True)):
                    samples = np.multiply(frames.T, full_scale or 1, order="C")
                    block = SampleBlock(round(done * NS / rate_hz), rate_hz, samples, rails=rails)
                    done += len(frames)
                    yield block, done / info.frames
        except soundfile.LibsndfileError as error:
            raise InputError(f"{path}: damaged or cut short after {done} samples: {error.error_string}") from None

    unit = "counts" if full_scale else ""
    return Recording(path, [ChannelInfo(k + 1, f"CH{k + 1}", unit) for k in range(info.channels)], read)
