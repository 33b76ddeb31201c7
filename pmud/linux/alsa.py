"""Capture through the system's ALSA library.

pyalsaaudio needs a compiler, and PortAudio opens only the devices that it has listed, so the few calls are made here.
"""

import ctypes
import errno
from collections.abc import Iterator
from ctypes import POINTER, byref, c_char_p, c_int, c_long, c_uint, c_ulong, c_void_p
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pmud.base.errors import RunError
from pmud.base.samples import Floats

PERIOD_S = 0.004
USUAL_RATE_HZ = 48_000
_BUFFER_S = 0.5
_CAPTURE = 1
_NONBLOCKING = 1
_INTERLEAVED = 3
_REASONS = {
    errno.EBUSY: "another program has it; a desktop's sound server may",
    errno.EACCES: "no permission; add the user to the group audio",
    errno.ENOENT: "there is no such device; `pmud devices` lists them",
    errno.ENODEV: "it is unplugged; `pmud devices` lists those that are there",
}


class _Format(NamedTuple):
    code: int
    bits: int
    size: int


# Little-endian, narrowest first: S16, S24 in three bytes, S24 in four, S32.
_FORMATS = (_Format(2, 16, 2), _Format(32, 24, 3), _Format(6, 24, 4), _Format(10, 32, 4))
# The library would print its own complaints on standard error, at every try.
_SILENCE = ctypes.CFUNCTYPE(None)(lambda: None)


class OverrunError(Exception):
    """An unknown number of samples is lost. The capture has begun anew."""


@cache
def library() -> Any:
    """The ALSA library, loaded. If it is missing, the error says how to install it."""
    try:
        alsa = ctypes.CDLL("libasound.so.2")
    except OSError:
        raise RunError(
            "a sound card needs the ALSA library. Install the package alsa-utils, which brings it."
        ) from None
    alsa.snd_strerror.restype = c_char_p
    alsa.snd_device_name_get_hint.restype = c_void_p
    alsa.snd_pcm_readi.restype = c_long
    for function in (alsa.snd_ctl_card_info_get_id, alsa.snd_ctl_card_info_get_name, alsa.snd_pcm_info_get_name):
        function.restype = c_char_p
    alsa.snd_lib_error_set_handler(_SILENCE)
    return alsa


def cards() -> Iterator[tuple[str, str]]:
    """The name and description of each card's capture devices. Most ALSA configurations hide these from the hints."""
    alsa = library()
    number = c_int(-1)
    while alsa.snd_card_next(byref(number)) >= 0 and number.value >= 0:
        control = c_void_p()
        if alsa.snd_ctl_open(byref(control), f"hw:{number.value}".encode(), 0) >= 0:
            try:
                yield from _capture_devices(control)
            finally:
                alsa.snd_ctl_close(control)


def _capture_devices(control: c_void_p) -> Iterator[tuple[str, str]]:
    alsa = library()
    device = c_int(-1)
    card, pcm = (
        ctypes.create_string_buffer(size) for size in (alsa.snd_ctl_card_info_sizeof(), alsa.snd_pcm_info_sizeof())
    )
    if alsa.snd_ctl_card_info(control, card) < 0:
        return
    # A card's id stays the same when it is plugged in again, and its number may not.
    card_id = alsa.snd_ctl_card_info_get_id(card).decode(errors="replace")
    while alsa.snd_ctl_pcm_next_device(control, byref(device)) >= 0 and device.value >= 0:
        alsa.snd_pcm_info_set_device(pcm, device)
        alsa.snd_pcm_info_set_stream(pcm, _CAPTURE)
        if alsa.snd_ctl_pcm_info(control, pcm) >= 0:
            names = alsa.snd_ctl_card_info_get_name(card), alsa.snd_pcm_info_get_name(pcm)
            yield f"hw:CARD={card_id},DEV={device.value}", b", ".join(names).decode(errors="replace")


def hinted_devices() -> Iterator[tuple[str, str]]:
    """The name and description of each capture device that ALSA's configuration advertises."""
    alsa = library()
    hints = POINTER(c_void_p)()

    def field(hint: int, name: bytes) -> str:
        pointer = c_void_p(alsa.snd_device_name_get_hint(c_void_p(hint), name))
        text = ctypes.string_at(pointer).decode(errors="replace") if pointer else ""
        ctypes.CDLL(None).free(pointer)
        return text

    if alsa.snd_device_name_hint(-1, b"pcm", byref(hints)) < 0:
        return
    try:
        place = 0
        while hint := hints[place]:
            if field(hint, b"IOID") != "Output":
                yield field(hint, b"NAME"), field(hint, b"DESC").partition("\n")[0]
            place += 1
    finally:
        alsa.snd_device_name_free_hint(hints)


class Capture:
    """A sound card that is open for capture.

    It raises RunError. Only one thread may use it at a time. With no rate, it takes the nearest to the usual.
    """

    def __init__(
        self, device: str, rate_hz: int | None, bits: int, least_channels: int, channels: int | None = None
    ) -> None:
        self._alsa = library()
        self._device = device
        self._bits = bits
        self._pcm = c_void_p()
        self._check(self._alsa.snd_pcm_open(byref(self._pcm), device.encode(), _CAPTURE, _NONBLOCKING))
        try:
            self._set_up(rate_hz, least_channels, channels)
            self._check(self._alsa.snd_pcm_start(self._pcm))
        except RunError:
            self.close()
            raise

    def _check(self, result: int, reason: str = "") -> int:
        if result < 0:
            reason = reason or _REASONS.get(-result) or self._alsa.snd_strerror(result).decode()
            raise RunError(f"cannot capture from {self._device}: {reason}")
        return result

    def _set_up(self, rate_hz: int | None, least_channels: int, channels: int | None) -> None:
        alsa = self._alsa
        pcm = self._pcm
        wishes = ctypes.create_string_buffer(alsa.snd_pcm_hw_params_sizeof())
        self._check(alsa.snd_pcm_hw_params_any(pcm, wishes))
        self._check(
            alsa.snd_pcm_hw_params_set_access(pcm, wishes, _INTERLEAVED), "it cannot interleave; name it as plughw"
        )
        self._check(alsa.snd_pcm_hw_params_set_rate_resample(pcm, wishes, 0))
        offered = [each for each in _FORMATS if alsa.snd_pcm_hw_params_test_format(pcm, wishes, each.code) == 0]
        wide_enough = [each for each in offered if each.bits >= self._bits]
        self._check(len(wide_enough) - 1, f"it has no samples of {self._bits} bits; lower `bits`")
        self._format = wide_enough[0]
        self._check(alsa.snd_pcm_hw_params_set_format(pcm, wishes, self._format.code))
        # A sound server that is asked for one channel mixes the pulse into the mains.
        tried = [channels] if channels else [*range(max(2, least_channels), 257), least_channels]
        counts = [each for each in tried if alsa.snd_pcm_hw_params_test_channels(pcm, wishes, each) == 0]
        self._check(len(counts) - 1, f"it does not have {channels or least_channels} channel(s)")
        self.channels = counts[0]
        self._check(alsa.snd_pcm_hw_params_set_channels(pcm, wishes, self.channels))
        rate = c_uint(rate_hz or USUAL_RATE_HZ)
        self._check(alsa.snd_pcm_hw_params_set_rate_near(pcm, wishes, byref(rate), None))
        self._check(
            -(rate_hz not in (None, rate.value)), f"it cannot sample at {rate_hz}; set sample_rate = {rate.value}"
        )
        self.rate_hz = rate.value
        period = c_ulong(round(PERIOD_S * rate.value))
        buffer = c_ulong(round(_BUFFER_S * rate.value))
        self._check(alsa.snd_pcm_hw_params_set_period_size_near(pcm, wishes, byref(period), None))
        self._check(alsa.snd_pcm_hw_params_set_buffer_size_near(pcm, wishes, byref(buffer)))
        self._check(alsa.snd_pcm_hw_params(pcm, wishes))
        self._raw = np.zeros((buffer.value, self.channels, self._format.size), np.uint8)

    def read(self, timeout_s: float) -> Floats:
        """The counts that have come, as channels x samples; none if the time runs out."""
        alsa = self._alsa
        pcm = self._pcm
        count = alsa.snd_pcm_wait(pcm, c_int(round(1000 * timeout_s)))
        if count > 0:
            count = alsa.snd_pcm_readi(pcm, self._raw.ctypes.data_as(c_void_p), c_ulong(len(self._raw)))
        if count in (-errno.EPIPE, -errno.ESTRPIPE):
            self._check(alsa.snd_pcm_prepare(pcm))
            self._check(alsa.snd_pcm_start(pcm))
            raise OverrunError
        return self._counts(0 if count in (-errno.EAGAIN, -errno.EINTR) else self._check(count))

    def _counts(self, count: int) -> Floats:
        """Each sample's bytes go to the top of 32 bits, which gives it its sign."""
        words = np.zeros((self.channels, count, 4), np.uint8)
        width = self._format.bits // 8
        words[..., 4 - width :] = self._raw[:count, :, :width].transpose(1, 0, 2)
        return np.asarray(words.view("<i4")[..., 0] / 2.0 ** (32 - self._bits))

    def close(self) -> None:
        self._alsa.snd_pcm_close(self._pcm)
