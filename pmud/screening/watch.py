"""The compiled look at every sample, for repeats and for values that cannot be.

A live channel never repeats its noise. The few samples up to each cycle's peak are hashed, and the hash is looked for
among those of the last cycles. That finds a repeated buffer of any length, however it is cut into packets.
"""

import numpy as np

from pmud.base.compiler import entry_point, kernel
from pmud.base.samples import NS, Floats, Struct

# Samples count as frozen if they repeat within this time. A recording that is looped on purpose is longer.
_LONGEST_BUFFER_NS = 3 * NS // 4
_REMEMBERED_CYCLES = 48
HASH_BITS = 64
WATCH = np.dtype(
    [
        # Settings. `bits` is the entropy of one sample's noise, or 0 if the channel is not known to have noise.
        *((name, "i8") for name in ("channel", "bits")),
        *((name, "f8") for name in ("limit", "spike_limit")),
        # Findings. `repeats` is a running total, and the others are about the last block.
        *((name, "i8") for name in ("is_wild", "is_flat", "repeating_cycles", "repeats")),
        *((name, "f8") for name in ("last", "earlier", "peak")),
        *((name, "u8") for name in ("hash", "peak_hash")),
        *((name, "i8") for name in ("equal_run", "in_cycle", "cycles")),
        ("peak_hashes", "u8", _REMEMBERED_CYCLES),
        ("peak_times_ns", "i8", _REMEMBERED_CYCLES),
    ],
    align=True,
)
SPIKE_RATIO = 20
# In a repeated buffer, a cycle's peak sometimes falls on another sample. So one repeat counts for this many cycles.
_LASTS_CYCLES = 6
_LEAST_FLAT_SAMPLES = 12
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@kernel
def _end_cycle(watch: Struct, time_ns: int) -> None:
    is_repeat = False
    for k in range(_REMEMBERED_CYCLES if watch.peak > -np.inf else 0):
        if watch.peak_hashes[k] == watch.peak_hash:
            is_repeat |= abs(time_ns - watch.peak_times_ns[k]) < _LONGEST_BUFFER_NS
    watch.repeats += is_repeat
    watch.repeating_cycles = _LASTS_CYCLES if is_repeat else max(0, watch.repeating_cycles - 1)
    if watch.peak > -np.inf:
        oldest = watch.cycles % _REMEMBERED_CYCLES
        watch.peak_hashes[oldest] = watch.peak_hash
        watch.peak_times_ns[oldest] = time_ns
    watch.cycles = watch.cycles + 1
    watch.in_cycle = 0
    watch.peak = -np.inf


@kernel
def _follow(counts: Floats, flat_samples: int, watch: Struct) -> None:
    """Hash part of one cycle.

    The shift drops old samples, so the hash covers just enough to hold HASH_BITS of noise.
    """
    shift = np.uint64(max(watch.bits, 1))
    last = watch.last
    run = watch.equal_run
    hashed = watch.hash
    peak = watch.peak
    peak_hash = watch.peak_hash
    longest = 0
    for i in range(counts.size):
        count = counts[i]
        raw = np.float64(count).view(np.uint64)
        hashed = (hashed << shift) + (((raw ^ raw >> np.uint64(32)) * _MIXER) >> np.uint64(29))
        run = run + 1 if count == last else 0
        is_peak = (count > peak) & (run == 0)
        peak, peak_hash = (count, hashed) if is_peak else (peak, peak_hash)
        longest = max(longest, run)
        last = count
    watch.hash = hashed
    watch.peak = peak
    watch.peak_hash = peak_hash
    watch.equal_run = run
    watch.last = last
    watch.is_flat |= longest >= flat_samples
    watch.in_cycle += counts.size


@kernel
def _is_wild(counts: Floats, watch: Struct) -> bool:
    """Whether a sample is past the limit, or stands alone far above all that the channel has carried."""
    suspect = min(watch.limit, watch.spike_limit)
    suspects = 0
    is_wild = False
    earlier = abs(watch.earlier)
    before = abs(watch.last)
    for i in range(counts.size):
        suspects += abs(counts[i]) > suspect
    for i in range(counts.size if suspects or before > suspect else 0):
        size = abs(counts[i])
        is_wild |= size > watch.limit or before > max(watch.spike_limit, SPIKE_RATIO * max(earlier, size))
        earlier = before
        before = size
    watch.earlier = counts[counts.size - 2] if counts.size > 1 else watch.last
    return is_wild


@entry_point
def inspect(samples: Floats, time_ns: int, cycle_samples: int, watches: Struct) -> bool:
    """Update each watch's findings. True if any of them matters."""
    matters = False
    for watch in watches:
        counts = samples[watch.channel]
        start = 0
        watch.is_wild = _is_wild(counts, watch)
        watch.is_flat = 0
        flat_samples = max(_LEAST_FLAT_SAMPLES, HASH_BITS // max(watch.bits, 1))
        while start < counts.size:
            end = min(counts.size, start + max(1, cycle_samples - watch.in_cycle))
            _follow(counts[start:end], flat_samples, watch)
            if watch.in_cycle >= cycle_samples:
                _end_cycle(watch, time_ns)
            start = end
        watch.repeats += watch.is_flat
        matters |= watch.is_wild or (watch.bits > 0 and (watch.is_flat or watch.repeating_cycles > 0))
    return matters


def warm_up() -> None:
    """Compile this module's kernels."""
    inspect(np.zeros((1, 1)), 0, 1, np.zeros(1, WATCH))
