"""The cost of one estimate, alone and with the resampler."""

import argparse
import ctypes
from types import SimpleNamespace

import numba
import numpy as np

from benchmarks.timing import best_us, show
from pmud.estimation import Channel, Circuit, Output, Pipeline, SampleBlock, default_bank
from pmud.estimation.estimator import Estimator
from pmud.simulation.signals import PHASE_ANGLES, Signal, noise
from tests.support.oracle import PlainSac

NOMINAL_HZ, SECONDS = 50, 20
BANK = default_bank("P", NOMINAL_HZ, NOMINAL_HZ)
ONE_PHASE = Circuit("one", (Channel(0),))
SIGNAL = Signal(
    NOMINAL_HZ, -1, ramp_hz_s=0.1, ramp_span_s=(0, SECONDS), modulation_hz=3, amplitude_depth=0.1, phase_depth=0.1
)


def samples(rate_hz):
    clean = SIGNAL.samples(np.arange(SECONDS * rate_hz) / rate_hz)
    return clean + noise(clean.shape, 60, np.random.default_rng(0))


def compiled():
    """The estimator alone, on samples that are already on its grid."""
    history = samples(BANK.grid_hz)[:1].copy()
    resampled = SimpleNamespace(
        history=history,
        marks=np.zeros(history.shape, np.uint8),
        first=0,
        end=history.shape[1],
        lowpass=SimpleNamespace(droop=np.zeros(7)),
    )
    estimator = Estimator((ONE_PHASE,), BANK, NOMINAL_HZ)

    def estimates():
        estimator.restart(0)
        return estimator.run(resampled)[1]

    out = estimates()
    truth = SIGNAL.truth((1 + np.arange(len(out))) / NOMINAL_HZ)
    assert np.abs(out[5:, 0, 2] - truth.frequency_hz[5:]).max() < 0.05
    print(f"iterations beyond the first pass: {estimator.iterations / len(out):.2f} an estimate")
    return lambda: len(estimates())


def plain():
    phases = samples(BANK.grid_hz)
    baseband = (
        np.sqrt(2) / 3 * (np.exp(-1j * PHASE_ANGLES) @ phases) * np.exp(-2j * np.pi * np.arange(phases.shape[1]) / 32)
    )

    def run():
        sac = PlainSac(BANK, NOMINAL_HZ)
        return len([sac.estimate(baseband[start : start + 65]) for start in range(0, 200 * 32, 32)])

    return run


def pipeline(rate_hz):
    values = samples(rate_hz)[:1].copy()
    running = Pipeline([ONE_PHASE], [Output(BANK, NOMINAL_HZ)])
    return lambda: sum(map(len, running.push(SampleBlock(0, float(rate_hz), values))))


class PeerSettings(ctypes.Structure):
    _fields_ = (("counts", ctypes.c_uint * 7), ("iterative", ctypes.c_bool), ("levels", ctypes.c_float * 7))

    @classmethod
    def class_p(cls, nominal_hz, rate_hz):
        """Two cycles, 5 bins, 3 interpolations, no enhancement, and its interference and ROCOF constants."""
        return cls((2, nominal_hz, nominal_hz, rate_hz, 5, 3, 1), False, (0.0033, 3, 25, 0.035, 0.5913, 0.2043, 0.2043))


def synchropmu(path, rate_hz):
    """The library's stock single-precision build, on two cycles, called from a compiled loop."""
    library, context = ctypes.CDLL(path), ctypes.create_string_buffer(4096)
    assert library.pmu_init(context, ctypes.byref(PeerSettings.class_p(NOMINAL_HZ, rate_hz)), False) == 0
    estimate = library.pmu_estimate
    estimate.argtypes, estimate.restype = (
        (ctypes.c_size_t, ctypes.c_size_t, ctypes.c_float, ctypes.c_size_t),
        ctypes.c_int,
    )
    values, step = samples(rate_hz)[0].astype(np.float32), rate_hz // NOMINAL_HZ
    out = np.zeros((SECONDS * NOMINAL_HZ - 2, 4), np.float32)

    @numba.njit
    def loop(context_address, values_address, out_address, count):
        for report in range(count):
            estimate(context_address, values_address + 4 * step * report, 0.0, out_address + 16 * report)
        return count

    def run():
        return loop(ctypes.addressof(context), values.ctypes.data, out.ctypes.data, len(out))

    run()
    assert abs(np.median(out[:, 2]) - NOMINAL_HZ) < 0.2, "the library gave no sound frequency; is it a float build?"
    return run


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--synchropmu", help="the path of a built SynchroPMU shared library")
    peer = parser.parse_args().synchropmu
    alone, whole = {"pmud": compiled(), "Algorithm 1 in NumPy": plain()}, {"pmud": pipeline(25600)}
    if peer:
        alone["SynchroPMU, 64 samples"], whole["SynchroPMU, 1024 samples"] = (
            synchropmu(peer, 1600),
            synchropmu(peer, 25600),
        )
    show("One class P estimate of one phase", best_us(alone), "pmud")
    show("Samples to phasor at 25.6 kS/s", best_us(whole), "pmud")


if __name__ == "__main__":
    main()
