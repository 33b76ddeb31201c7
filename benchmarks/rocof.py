"""Class P's ROCOF: its delay, gain and overshoot, and its scatter on real mains beside SynchroPMU's at equal delay."""

import argparse
import ctypes
import math
from pathlib import Path

import numpy as np
from scipy.signal import resample_poly, savgol_coeffs

from benchmarks.estimator import PeerSettings
from pmud.formats import open_recording
from pmud.formats.model import Hints
from tests.support.waves import ONE_PHASE, estimate, seconds, three_phase, times

RECORDINGS = Path(__file__).parents[2] / "shared/data/recordings"
# Each record's channel and nominal frequency, and a span in which its grid is steady.
MAINS = [
    ("whu_mains_400hz.wav", 0, 50, 1, 480),
    ("openpmu_example.flac", 0, 50, 1, 62),
    ("line275kv_reclose.cfg", 8, 50, 7.5, 10.9),
    ("gen_60hz.cfg", 0, 60, 1.2, 2.2),
]
NOMINAL_HZ, RATE_HZ = 50, 12800
# A slope over five frames is two cycles late.
PEER_FRAMES = 5


def positive_sequence(t, angle, snr_db):
    samples = three_phase(t, NOMINAL_HZ, angle=angle)
    samples += np.random.default_rng(0).normal(0, 10 ** (-snr_db / 20), samples.shape)
    reports = estimate(samples, RATE_HZ, NOMINAL_HZ)
    return seconds(reports), reports.rocof_hz_s[:, 3]


def swing_response(swing_hz, size_hz, snr_db):
    """The gain, and the delay in seconds."""
    t = times(41, RATE_HZ)
    at_s, rocof = positive_sequence(t, size_hz / swing_hz * np.sin(math.tau * swing_hz * t), snr_db)
    turned = (rocof * np.exp(-1j * math.tau * swing_hz * at_s))[-40 * NOMINAL_HZ :]
    response = 2 * turned.mean() / (1j * math.tau * swing_hz * size_hz)
    return abs(response), -np.angle(response) / (math.tau * swing_hz)


def overshoot(ramp_hz_s, snr_db):
    """The worst of ten places between two reports, as a share of the ramp."""
    t = times(2, RATE_HZ)
    starts_s = 1.5 + np.arange(10) / (10 * NOMINAL_HZ)
    runs = [positive_sequence(t, math.pi * ramp_hz_s * np.maximum(t - start_s, 0) ** 2, snr_db) for start_s in starts_s]
    return max(rocof[at_s > 1].max() for at_s, rocof in runs) / ramp_hz_s - 1


def peer_frequency(path, values, rate_hz, nominal_hz):
    """SynchroPMU's, once a cycle, from two cycles of 64 samples."""
    values = resample_poly(values, 64 * nominal_hz, round(rate_hz), window=("kaiser", 12)).astype(np.float32)
    library, context = ctypes.CDLL(path), ctypes.create_string_buffer(4096)
    assert library.pmu_init(context, ctypes.byref(PeerSettings.class_p(nominal_hz, 64 * nominal_hz)), False) == 0
    library.pmu_estimate.argtypes = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_float, ctypes.c_void_p)
    out = np.zeros((len(values) // 64 - 2, 4), np.float32)
    for index, row in enumerate(out):
        library.pmu_estimate(context, values[64 * index :].ctypes.data, 0.0, row.ctypes.data)
    library.pmu_deinit(context)
    return (1 + np.arange(len(out))) / nominal_hz, out[:, 2].astype(float)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--synchropmu", help="the path of a built SynchroPMU shared library")
    peer = parser.parse_args().synchropmu
    for snr_db in (80, 60, 50):
        print(f"Noise at {snr_db} dB")
        for swing_hz, size_hz in ((0.5, 0.003), (1, 0.01), (1, 0.1), (5, 0.01), (5, 0.5)):
            gain, delay_s = swing_response(swing_hz, size_hz, snr_db)
            print(f"  a swing of {1e3 * size_hz:g} mHz at {swing_hz} Hz: gain {gain:.2f}, {1e3 * delay_s:.0f} ms late")
        for ramp_hz_s in (0.2, 1):
            print(f"  a ramp of {ramp_hz_s} Hz/s: overshoot {overshoot(ramp_hz_s, snr_db):.0%}")
    print("Standard deviation on real mains, Hz/s")
    for name, channel, nominal_hz, first_s, last_s in MAINS:
        blocks = [block for block, _ in open_recording(RECORDINGS / name, Hints()).read()]
        values, rate_hz = np.hstack([block.samples[channel] for block in blocks]).astype(float), blocks[0].rate_hz
        reports = estimate(values[None], rate_hz, nominal_hz, ONE_PHASE)
        at_s = seconds(reports)
        line = f"  {name}: pmud {reports.rocof_hz_s[(at_s > first_s) & (at_s < last_s), 0].std():.3f}"
        if peer:
            at_s, frequency_hz = peer_frequency(peer, values, rate_hz, nominal_hz)
            slope = np.convolve(frequency_hz, savgol_coeffs(PEER_FRAMES, 1, deriv=1, delta=1 / nominal_hz), "same")
            line += f", SynchroPMU over {PEER_FRAMES} frames {slope[(at_s > first_s) & (at_s < last_s)].std():.3f}"
        print(line)


if __name__ == "__main__":
    main()
