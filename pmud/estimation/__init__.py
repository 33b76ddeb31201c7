"""Samples in, synchrophasors out. The names below are the public interface."""

from pmud.base.samples import ClockQuality, SampleBlock
from pmud.estimation.additions.tones import Tone
from pmud.estimation.bank import Bank, default_bank, load_bank
from pmud.estimation.circuit import Channel, Circuit
from pmud.estimation.pipeline import Output, Pipeline
from pmud.estimation.report import Flag, Reports

__all__ = [
    "Bank",
    "Channel",
    "Circuit",
    "ClockQuality",
    "Flag",
    "Output",
    "Pipeline",
    "Reports",
    "SampleBlock",
    "Tone",
    "default_bank",
    "load_bank",
]
