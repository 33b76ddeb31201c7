"""Every limit that decides whether samples are in order, on time and synchronised."""

from dataclasses import dataclass

from pmud.base.samples import NS

MILLISECOND_NS = 1_000_000


@dataclass(frozen=True, slots=True)
class Thresholds:
    """The limits, each with its reason."""

    # The order of packets

    reorder_ns: int = 40 * MILLISECOND_NS
    """How long a block waits for an earlier one that is missing. It is class P's latency limit at 50 Hz."""
    backward_jump_ns: int = 100 * MILLISECOND_NS
    """How long older timestamps must go on before they are followed. Copies of old packets come in shorter bursts."""
    early_block_ns: int = 50 * MILLISECOND_NS
    """A block that comes this much earlier than its neighbours, by their timestamps, has a wrong timestamp."""
    longest_loss_ns: int = 500 * MILLISECOND_NS
    """A shorter gap is counted as lost packets. A longer one is an outage or a jump of the clock."""
    most_held_blocks: int = 1024
    """Bounds the memory that a sender of random timestamps can take."""
    same_count_ns: int = 1000
    """Two times that come from one sample count differ by less than this, through rounding. It is stricter
    than `SampleBlock.continues`, because a slip of the count would go straight into the time that is made from it."""
    pause_ns: int = 250 * MILLISECOND_NS
    """After this long with no block in order, the next block is no longer expected to continue the last."""

    # The delay of packets

    jitter_ns: int = 80 * MILLISECOND_NS
    """How much later than usual a block may come. Any link that is fit for a PMU stays under this."""
    longest_delay_ns: int = 500 * MILLISECOND_NS
    """The default of `max_delay_ms`. With a longer delay, a sample could not be assigned to its second."""
    delay_span_ns: int = 60 * MILLISECOND_NS
    """Late blocks are watched in spans of this length, to see whether they catch up."""
    steady_delay_ns: int = 20 * MILLISECOND_NS
    """They are not catching up if the quickest blocks of two spans in a row agree within this."""
    longest_hold_ns: int = 1100 * MILLISECOND_NS
    """Late blocks are held no longer than this, since no stream waits longer for a report."""
    drift_parts: int = 1024
    """The usual delay may grow by one part in this many of the time that passes, which covers any crystal."""
    transport_s: float = 0.005
    """Added to the error of samples that are timed by their arrival. The quickest delivery cannot be measured."""

    # The check of a source's time

    check_interval_ns: int = 250 * MILLISECOND_NS
    """The time is checked this often."""
    recheck_lag_ns: int = 10 * MILLISECOND_NS
    """It is checked at once when the delay has changed by this much."""
    recovery_ns: int = 1500 * MILLISECOND_NS
    """A suspect clock must pass its checks for this long. It is over 1 s, so that a stuck second never recovers."""
    host_agreement_ns: int = 50 * MILLISECOND_NS
    """How wrong the host's clock may be beyond its own estimate, which SNTP leaves at zero."""
    reference_error_s: float = 0.2
    """A host that is less sure than this cannot tell one second from the next, and is no reference clock."""
    strayed_host_ns: int = 200 * MILLISECOND_NS
    """An unsynchronised host that was this far from a source's second no longer says which second it is."""
    knows_utc_error_s: float = 0.25
    """A clock in holdover still knows the second while its error is under this."""

    # The time of several stations

    same_time_ns: int = 500 * MILLISECOND_NS
    """Clocks that are nearer than this name the same second. The rest of the difference may be the link's delay."""
    longest_latency_ns: int = 2 * NS
    """The default of a device's `max_delay_ms`. If its frames come later, it has a wrong clock, not a slow link."""
    live_ns: int = 5 * NS
    """A station that has paused for longer no longer tells the time."""
    roll_call_ns: int = NS
    """The site's time waits this long for stations that are not sending, so that all which start together count."""

    # Timestamps and counters that need repair

    rounded_for_ns: int = 5 * NS
    """Timestamps count as rounded for this long after the last one that had to be moved."""
    stray_count_ns: int = 160 * MILLISECOND_NS
    """No jitter takes a packet this far from its turn. A count that is further off belongs to another second."""
    shuffled_for_ns: int = 250 * MILLISECOND_NS
    """The last packets of a backlog that drains out of order have come after this long."""

    # A free-running crystal

    crystal_error: float = 450e-6
    """The greatest error of a crystal's rate that is followed."""
    warm_up_ns: int = 100 * MILLISECOND_NS
    """Arrivals are watched for this long before any sample is timed, in case the first ones were queued."""
    interval_ns: int = 500 * MILLISECOND_NS
    """The quickest arrival of each such interval is one point of the fit."""
    fitted_intervals: int = 240
    """The fit covers two minutes."""
    trusted_span_ns: int = 3 * NS
    """A slope over a much shorter span is mostly jitter, so it is given less weight."""
    slew: float = 10e-6
    """An offset is removed by changing the rate by at most this share, which is 0.6 mHz at 60 Hz."""
    slew_time_ns: int = 20 * NS
    """A small offset is removed with this time constant."""
    rate_step: float = 20e-6
    """The rate changes by at most this share in one interval."""
    step_ns: int = 25 * MILLISECOND_NS
    """A larger offset is stepped: at once if blocks come early, and after `late_intervals` if they come late."""
    late_intervals: int = 6
    gap_lag_ns: tuple[int, int] = (-100 * MILLISECOND_NS, 200 * MILLISECOND_NS)
    """After a gap in the count, a block whose delay is in this range follows lost packets, not a restart."""

    # A sample rate that is wrong by more than a crystal's error

    rate_point_blocks: int = 4
    """The quickest of this many blocks is one point of the check."""
    rate_slopes: int = 6
    """The lag must move evenly over this many steps in a row. Jitter almost never does that."""
    rate_agreement: tuple[float, ...] = (1.25, 1.5, 1.75, *[2.0] * 7)
    """Their slopes must be within this factor, on each scale of time. A coarser scale has less jitter to fear."""
    rate_evidence_ns: int = 3 * MILLISECOND_NS
    """The lag must also have moved this far. A link that is polled, as USB is, makes smaller even ramps."""
    backlog_speed: float = 6.0
    """Samples that come this many times too fast are a backlog, not a wrong rate."""

    # A pulse per second

    pulses_to_lock: int = 4
    fitted_pulses: int = 10
    pulses_to_fit_drift: int = 7
    """With fewer pulses, a parabola would only fit their noise."""
    holdover_after_s: float = 2.5
    """One missed pulse does not end the lock."""
    moved_pulse_holdover_after_s: float = 1.3
    """If a similar pulse came at the wrong time, the lock ends this soon: a second, plus the time to find an edge."""
    pulse_stray_s: float = 20e-6
    """How far a pulse may lie from its expected time, beyond the stated errors."""
    pulse_step_s: float = 20e-6
    """A larger offset from the pulses is stepped. A smaller one is removed over the next second."""
    useful_edge_s: float = 25e-6
    """An edge that is less certain could never make frames synchronised, and would only disturb the frequency."""
    alike_heights: float = 1.25
    """Two edges of one pulse train differ in height by less than this factor."""
    ambiguous_duty: float = 0.4
    """Of a pulse that is wider than this share of a second, either edge could be the first."""
    widest_duty: float = 0.92
    """A wider pulse cannot be told from a narrow inverted one."""
    wide_pulse_ns: int = 25 * MILLISECOND_NS
    """The reference clock must be this near to an edge of a wide pulse to show that it is the first."""
    no_pulse_warning_ns: int = 3 * NS
    """The operator is warned after this long with no edge at all."""
    no_lock_warning_ns: int = 8 * NS
    """The operator is warned after this long with edges but no lock."""
    receiver_error_s: float = 1e-6
    """The error of a GNSS receiver's own pulse."""
    holdover_rate: float = 2e-6
    """How wrong a plain crystal's last known rate may be."""
    holdover_drift_per_s: float = 2e-8
    """How fast that rate may change, beyond the drift that was measured."""


THRESHOLDS = Thresholds()
