"""A step's response, put together from runs in which the step moves between two reports."""

from dataclasses import dataclass

import numpy as np

from pmud.base.samples import Floats
from pmud.compliance.bench import Errors
from pmud.simulation.signals import Signal


@dataclass(frozen=True)
class StepResponse:
    """Points x signals, by time since the step."""

    times_s: Floats
    progress: Floats
    """The stepped quantity: 0 before the step, 1 after it."""
    errors: dict[str, Floats]

    @classmethod
    def interleave(cls, runs: list[tuple[Signal, Errors]], reach_s: float) -> "StepResponse":
        signal = runs[0][0]
        times_s = np.concatenate([errors.times_s - each.step_s for each, errors in runs])
        order = np.argsort(times_s)
        order = order[np.abs(times_s[order]) <= reach_s]
        phasor = np.concatenate([errors.turned for _, errors in runs])[order]
        if signal.magnitude_step:
            progress = (np.abs(phasor) - 1) / signal.magnitude_step
        else:
            progress = np.angle(phasor) / signal.angle_step
        metrics = runs[0][1].by_metric
        errors = {name: np.concatenate([each.by_metric[name] for _, each in runs])[order] for name in metrics}
        return cls(times_s[order], progress, errors)

    def response_time_s(self, metric: str, threshold: float, reach: float = 0.5) -> Floats:
        """From the first error over the threshold to the last, each taken `reach` of the way to its neighbour."""
        spacing_s = self.times_s[1] - self.times_s[0]
        durations_s = []
        for over in (self.errors[metric] > threshold).T:
            if over[0] or over[-1]:
                durations_s.append(np.inf)
            else:
                durations_s.append(np.ptp(self.times_s[over]) + 2 * reach * spacing_s if over.any() else 0.0)
        return np.array(durations_s)

    def delay_s(self) -> Floats:
        delays_s = []
        for progress in self.progress.T:
            after = int(np.argmax(progress >= 0.5))
            pair = slice(after - 1, after + 1)
            delays_s.append(abs(np.interp(0.5, progress[pair], self.times_s[pair])) if after else np.inf)
        return np.array(delays_s)

    def overshoot_percent(self) -> Floats:
        beyond = np.maximum(self.progress - 1, -self.progress).max(axis=0)
        return np.asarray(100 * np.nan_to_num(np.maximum(beyond, 0), nan=np.inf))
