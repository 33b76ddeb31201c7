"""Algorithm 1 of the paper in plain NumPy, written for clarity. It shares no code with the kernel."""

import numpy as np

OMEGA, SIGMA, ALPHA, GAMMA = range(4)


class PlainSac:
    """Takes complex baseband windows. Parameters are frequency, damping, ROCOF and ROCOD, in radians."""

    def __init__(self, bank, rate):
        tracking = bank.tracking
        self.times = bank.tap_times_s
        self.prototypes = self.filters = bank.filters()
        self.nominal, self.harmonics, self.interval = 2 * np.pi * bank.nominal_hz, bank.harmonics, 1 / rate
        self.lower, self.upper = (
            np.array(
                [2 * np.pi * each.frequency_hz, each.damping_per_s, 2 * np.pi * each.rocof_hz_s, each.rocod_per_s2]
            )
            for each in (tracking.lower, tracking.upper)
        )
        self.tracking = tracking
        self.last = np.zeros(4)
        self.iterations = 0

    def adapt_filters(self, omega):
        phases = np.outer(np.arange(1, self.harmonics + 1), (self.nominal + omega) * self.times)
        adapted = []
        for order, prototype in enumerate(self.prototypes):
            powers = [[0], [1], [0, 2]][order] if self.tracking.hold_gains else [[0], [], [0]][order]
            gains = np.array([(self.times / self.times[-1]) ** power for power in powers]).reshape(-1, len(prototype))
            rows = np.vstack([gains, np.sin(phases) if order == 1 else np.cos(phases)])
            wanted = np.concatenate([gains @ prototype, np.zeros(self.harmonics)])
            adapted.append(prototype + rows.T @ np.linalg.solve(rows @ rows.T, wanted - rows @ prototype))
        self.filters = np.array(adapted)

    def shift_and_filter(self, window, prior):
        t = self.times
        model = np.exp(-prior[SIGMA] * t - prior[GAMMA] * t**2 / 2 + 1j * (prior[OMEGA] * t + prior[ALPHA] * t**2 / 2))
        z, first, second = self.filters @ (window / model)
        first, second = first / z, second / z
        alpha = second.imag - 2 * first.real * first.imag
        gamma = -second.real + first.real**2 - first.imag**2
        return z, np.array([first.imag, -first.real, alpha, gamma])

    def estimate(self, window):
        prior = self.last + self.interval * np.array([self.last[ALPHA], self.last[GAMMA], 0, 0])
        if self.tracking.follow_prior:
            self.adapt_filters(prior[OMEGA])
        for iteration in range(self.tracking.max_iterations + 1):
            phasor, residual = self.shift_and_filter(window, prior)
            self.last = np.where(np.abs(prior + residual) <= self.upper, prior + residual, prior)
            moved = np.abs(self.last - prior) >= self.lower
            if not moved.any() or iteration == self.tracking.max_iterations:
                return phasor, self.last
            prior = np.where(moved, self.last, prior)
            self.iterations += 1
            if moved[OMEGA]:
                self.adapt_filters(prior[OMEGA])
        raise AssertionError("unreachable")
