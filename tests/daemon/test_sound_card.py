"""A simulated card on an injected clock, and the real ALSA library on a sound server of the test's own."""

import ctypes
import errno
import os
import shlex
import signal
import subprocess
import tomllib

import numpy as np
import pytest
import soundfile

from pmud.base.errors import RunError
from pmud.base.samples import SampleBlock
from pmud.c37118 import DataFrame
from pmud.commissioning import suggestion
from pmud.config.plan import load_plan
from pmud.estimation import Channel, Circuit
from pmud.linux import alsa
from tests.support.card import FULL_SCALE, Card
from tests.support.daemon import is_good, number, pmu_table, pmud, sabotaged, wait_for
from tests.support.estimated import Estimated
from tests.support.needs import program
from tests.support.substation import Substation, native_source
from tests.support.waves import NS, estimate, seconds, three_phase, times, true_phasors, tve

MAINS = [{"name": "MAINS", "channels": [0]}]
PERIOD = 960


def run_card(folder, card, duration_s, source=None, lost=range(0), **keys):
    """`lost` is the samples that an overrun takes."""
    source = {**(source or {"type": "audio", "device": "none", "sample_rate": card.rate_hz}), "pps_channel": 1, **keys}
    fixes = [{"index": 0, "highpass_hz": card._corner_hz}]
    station = Substation(folder, [pmu_table(source, nominal_hz=50, circuit=MAINS, channel=fixes)], wait_ms=1000)
    station.errors_s, counted, taken = [], 0, 0
    while taken < duration_s * card.rate_hz:
        if taken in lost:
            station.pmus[0].restart_count()
            counted, taken = 0, lost.stop
        block = SampleBlock(
            round(counted * NS / card.rate_hz), card.rate_hz, card.counts(taken, PERIOD), free_running=True
        )
        counted, taken = counted + PERIOD, taken + PERIOD
        station.now_s = max(station.now_s, card.start_s + taken / card.true_hz + 0.002 + card.random.exponential(0.001))
        station.deliver([block])
        station.errors_s += [station.pmus[0].phasors.clock.error_s] * (len(station.frames) - len(station.errors_s))
    truth = true_phasors(station.times_s, card.mains_hz, 50, 0.6 * FULL_SCALE / np.sqrt(2))[:, 0]
    station.ratios = station.phasors()[:, 0] / truth
    return station


def assert_on_time(station, within_s=2e-6):
    trusted = station.trusted()
    assert trusted[station.times_s > 5.5].all()
    # A tenth of a second's mean leaves the clock's error, without the noise on the mains.
    late_s = np.abs(np.convolve(np.angle(station.ratios[trusted]), np.ones(5) / 5, "same")) / (2 * np.pi * 50)
    assert late_s.max() < within_s and (late_s < np.array(station.errors_s)[trusted]).all()
    assert max(np.array(station.errors_s)[trusted]) < 1e-5 and np.abs(station.ratios[trusted] - 1).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("width_s", [10e-6, 17e-6, 40e-6, 100e-6, 700e-6, 1.3e-3, 2e-3, 0.02, 0.1, 0.2])
@pytest.mark.parametrize(("height", "corner_hz", "cutoff", "ppm"), [(0.5, 10, 0.45, 100), (-0.25, 2, 0.48, -100)])
def test_the_second_is_found_within_2_us_and_the_stated_error_covers_it(
    tmp_path, width_s, height, corner_hz, cutoff, ppm
):
    assert_on_time(run_card(tmp_path, Card(48_000, ppm, corner_hz, width_s, height, cutoff), 14))


@pytest.mark.parametrize("rate_hz", [44_100, 96_000])
def test_other_rates(tmp_path, rate_hz):
    assert_on_time(run_card(tmp_path, Card(rate_hz, width_s=1e-3, corner_hz=20), 9))


def test_a_stated_width_places_a_pulse_that_is_too_short_to_measure(tmp_path):
    assert_on_time(run_card(tmp_path, Card(width_s=4e-6, height=0.9), 9, pps_width_us=4), 0.7e-6)


def test_a_ringing_pulse_is_recognised_from_any_adc(tmp_path):
    assert_on_time(run_card(tmp_path, Card(), 9, native_source()))


def test_crosstalk_alone_is_no_pulse(tmp_path):
    station = run_card(tmp_path, Card(height=0), 8)
    assert station.good()[-1] and not station.trusted().any() and "pulse_unusable" in station.conditions


@pytest.mark.parametrize("samples", [1, 100, 960, 20_000])
def test_an_overrun_is_missing_samples_and_the_lock_is_won_anew(tmp_path, samples):
    station = run_card(tmp_path, Card(), 15, lost=range(400 * PERIOD, 400 * PERIOD + samples))
    station.assert_unbroken()
    good, trusted = station.good(), station.trusted()
    assert not good[np.abs(station.times_s - 8.35) < 0.02].any() and trusted[-50:].all()
    assert np.abs(station.ratios[trusted] - 1).max() < 1e-3
    assert np.abs(np.angle(station.ratios[1:] * station.ratios[:-1].conj()))[good[1:] & good[:-1]].max() < 2e-3


@pytest.mark.parametrize("frequency_hz", [55, 60, 64])
def test_each_channels_high_pass_is_undone_at_the_measured_frequency(frequency_hz):
    corners_hz, times_s = (3, 20, 0), times(0.5, 7680)
    gains = [1 / (1 + corner_hz / (1j * frequency_hz)) for corner_hz in corners_hz]
    samples = np.array([three_phase(times_s, frequency_hz, abs(g), np.angle(g))[k] for k, g in enumerate(gains)])
    circuit = Circuit("bus", tuple(Channel(k, highpass_hz=corner_hz) for k, corner_hz in enumerate(corners_hz)))
    reports = estimate(samples, 7680, circuit=circuit)
    assert tve(reports.phasor, true_phasors(seconds(reports), frequency_hz))[3:].max() < 0.01


class SoundServer:
    def __init__(self, processes, folder, monkeypatch):
        self.processes, self.folder = processes, folder
        for name, value in (("PULSE_SERVER", f"unix:{folder}/native"), ("HOME", folder), ("XDG_RUNTIME_DIR", folder)):
            monkeypatch.setenv(name, str(value))

    def start(self, rate_hz=48_000, form="s16le", channels=2):
        self.layout = [f"--rate={rate_hz}", f"--format={form}", f"--channels={channels}"]
        layout = " ".join(each[2:] for each in self.layout)
        sink = f"module-null-sink norewinds=1 {layout} channel_map={_ALSA_MAPS[channels]}"
        socket = f"module-native-protocol-unix auth-anonymous=1 socket={self.folder}/native"
        options = ["-n", "--exit-idle-time=-1", "--use-pid-file=no", "--disable-shm", "-L", sink, "-L", socket]
        self.process = self.processes.start([program("pulseaudio"), *options], stderr=subprocess.DEVNULL)
        wait_for(lambda: subprocess.run([program("pactl"), "info"], capture_output=True).returncode == 0, "PulseAudio")
        return self

    def play(self, counts, kind="<i2"):
        (self.folder / "raw").write_bytes(counts.T.astype(kind).tobytes())
        mapping = f"--channel-map={_ALSA_MAPS[len(counts)]}"
        return self.processes.start([program("paplay"), "--raw", *self.layout, mapping, self.folder / "raw"])


_ALSA_MAPS = {2: "front-left,front-right", 4: "front-left,front-right,rear-left,rear-right"}


@pytest.fixture
def server(processes, tmp_path, monkeypatch):
    return SoundServer(processes, tmp_path, monkeypatch)


@pytest.mark.parametrize(("bits", "channels"), [(16, 2), (24, 2), (32, 4)])
def test_the_counts_come_bit_for_bit(server, bits, channels):
    counts = np.random.default_rng(0).integers(-(2 ** (bits - 1)), 2 ** (bits - 1), (channels, 96_000))
    server.start(form="s32le", channels=channels)
    capture, pieces = alsa.Capture("pulse", 48_000, bits, channels), [np.zeros((channels, 0))]
    server.play(counts << 32 - bits, "<i4")
    wait_for(lambda: pieces.append(capture.read(0.1)) or np.count_nonzero(np.hstack(pieces)[0]) > 20_000)
    capture.close()
    heard = np.hstack(pieces)[:, -10_000:]
    starts = np.flatnonzero((counts[:, :-10_000] == heard[:, :1]).all(axis=0))
    assert len(starts) == 1 and (counts[:, starts[0] :][:, :10_000] == heard).all()


@pytest.mark.slow
def test_a_real_record_gives_what_pmud_estimate_gives_and_the_server_may_restart(server, daemon, shared):
    path = shared / "recordings/openpmu_example.flac"
    counts, rate_hz = soundfile.read(path, dtype="int16")
    source = {"type": "audio", "device": "pulse", "sample_rate": rate_hz}
    pdc = daemon.start([pmu_table(source, nominal_hz=50, circuit=MAINS)]).pdc(5, 2)
    wait_for(lambda: "port_failed: NORTH: cannot capture from pulse" in daemon.get("/readyz")[1])
    estimated = Estimated(path, "--channels", "1")
    offline = np.array([estimated.column(name, "A") for name in ("magnitude", "frequency_hz")])[:, :1500]
    for _ in range(2):
        server.start(rate_hz).play(counts.T)
        wait_for(lambda: "port_failed" not in daemon.get("/readyz")[1])
        pdc.until(lambda each: is_good(each) and each.pmus[0].frequency_hz > 0)
        live = np.array([(each.pmus[0].phasors[0][0], each.pmus[0].frequency_hz) for each in pdc.good(300)[50:]]).T
        # The record has no time, so the two are matched by the course of the magnitude.
        windows = np.lib.stride_tricks.sliding_window_view(offline, live.shape[1], axis=1)
        match = windows[:, np.nanargmin(np.nanstd(windows[0] - live[0], axis=1))]
        assert np.nanmedian(np.abs(live[0] / match[0] - 1)) < 1e-4 and abs(np.nanmedian(live[1] - match[1])) < 0.01
        server.process.kill()
        wait_for(lambda: "port_failed" in daemon.get("/readyz")[1])
        pdc.until(lambda each: isinstance(each, DataFrame) and not is_good(each))
    numbers = [number(each, 50) for each in pdc.frames if isinstance(each, DataFrame)]
    assert numbers == list(range(numbers[0], numbers[-1] + 1))


@pytest.mark.slow
def test_full_scale_is_clipping_and_an_overrun_or_a_hung_server_is_told(server, daemon):
    overrun = "from pmud.linux import alsa\nreal = alsa.library().snd_pcm_readi\n"
    overrun += f"alsa.library().snd_pcm_readi = lambda *a: trip.pop() and {-errno.EPIPE} if trip else real(*a)"
    noise = np.random.default_rng(0).normal(0, 5, (2, 48_000 * 60))
    server.start().play(np.clip(three_phase(times(60, 48_000), 60, 25_000)[:2] * [[0.5], [1]] + noise, -32768, 32767))
    pmus = [
        pmu_table({"type": "audio", "device": "pulse"}, f"S{k}", k + 1, circuit=[{"name": "V", "channels": [k]}])
        for k in (0, 1)
    ]
    pdc = daemon.start(pmus, command=sabotaged(overrun)).pdc(5, 2)
    pdc.until(lambda each: isinstance(each, DataFrame) and [pmu.stat >> 14 for pmu in each.pmus] == [0, 3])
    assert daemon.metric("frames_invalid_total", station="S1", cause="clipped")
    daemon.process.send_signal(signal.SIGUSR2)
    wait_for(lambda: "the sound card overran" in daemon.get("/readyz")[1])
    server.process.send_signal(signal.SIGSTOP)
    wait_for(lambda: "pulse gives no samples" in daemon.log)
    server.process.send_signal(signal.SIGCONT)
    wait_for(lambda: "port_failed" not in daemon.get("/readyz")[1] and daemon.metric("source_up") == 2)
    pdc.assert_unbroken()


def test_devices_shows_the_levels_and_writes_a_configuration_that_reads_volts(server, tmp_path):
    server.start().play(Card(mains_hz=59.9, corner_hz=1).counts(0, 48_000 * 20)[::-1])
    result = wait_for(lambda: "pps_channel" in (found := pmud("devices", "--volts", 120)).stdout and found)
    assert "#   pulse " in result.stdout and "#   lo\n" in result.stdout and "mains at 59.89 Hz" in result.stdout
    (tmp_path / "a.toml").write_text(result.stdout)
    (pmu,) = load_plan(tmp_path / "a.toml").settings.pmu
    assert (pmu.nominal_hz, pmu.source.device, pmu.source.pps_channel, pmu.circuit[0].channels) == (
        60,
        "pulse",
        0,
        (1,),
    )
    assert pmu.circuit[0].scale * 0.6 * FULL_SCALE / np.sqrt(2) == pytest.approx(120, rel=0.003)


def test_devices_with_no_card_still_gives_a_configuration(tmp_path):
    result = pmud("devices", env=os.environ | {"ALSA_CONFIG_PATH": os.devnull})
    assert result.returncode == 0 and tomllib.loads(result.stdout)["pmu"][0]["source"]["format"] == "native"
    absent = pmud("devices", "--device", "hw:99,0")
    assert absent.returncode == 1 and absent.stderr.startswith("pmud: cannot capture from hw:99,0: ")


def test_a_card_is_listed_although_the_hints_hide_it(monkeypatch):
    """The machine has no card, so the calls that reach the kernel are replaced. Card 3 captures on device 1 alone."""
    library = alsa.library()

    def step(numbers):
        def call(*arguments):
            number = arguments[-1]._obj
            number.value = next((each for each in numbers if each > number.value), -1)
            return 0

        return call

    def can_capture(control, info):
        return 0 if (library.snd_pcm_info_get_device(info), library.snd_pcm_info_get_stream(info)) == (1, 1) else -2

    for name, stand_in in {
        "snd_card_next": step([3]),
        "snd_ctl_open": lambda control, name, mode: -(name != b"hw:3"),
        "snd_ctl_close": lambda control: 0,
        "snd_ctl_card_info": lambda control, info: 0,
        "snd_ctl_card_info_get_id": lambda info: b"CODEC",
        "snd_ctl_card_info_get_name": lambda info: b"USB Audio CODEC",
        "snd_ctl_pcm_next_device": step([0, 1]),
        "snd_ctl_pcm_info": can_capture,
    }.items():
        monkeypatch.setattr(library, name, stand_in)
    assert [name for name, _ in suggestion.sound_cards() if "hw:" in name] == ["hw:CARD=CODEC,DEV=1"]


@pytest.mark.slow
def test_devices_writes_the_rate_that_the_card_has(server, tmp_path):
    """The sound server takes any rate, so the one call that chooses the rate is narrowed."""
    narrowed = (
        "from pmud.linux import alsa\nreal = alsa.library().snd_pcm_hw_params_set_rate_near\n"
        "def only_44100(pcm, wishes, rate, side):\n    rate._obj.value = 44100\n"
        "    return real(pcm, wishes, rate, side)\n"
        "alsa.library().snd_pcm_hw_params_set_rate_near = only_44100"
    )
    server.start(44_100).play(three_phase(times(30, 44_100), 50, 10_000)[:2])
    text = wait_for(
        lambda: (
            "mains at 50" in (found := subprocess.getoutput(shlex.join([*sabotaged(narrowed), "devices"]))) and found
        )
    )
    assert tomllib.loads(text)["pmu"][0]["source"]["sample_rate"] == 44_100


def test_a_busy_card_and_a_missing_library_are_named(monkeypatch):
    monkeypatch.setattr(alsa.library(), "snd_pcm_open", lambda *_: -errno.EBUSY)
    with pytest.raises(RunError, match="another program has it"):
        alsa.Capture("hw:0", 48_000, 16, 1)
    monkeypatch.setattr(ctypes, "CDLL", lambda name: os.stat("/nowhere"))
    with pytest.raises(RunError, match="alsa-utils"):
        alsa.library.__wrapped__()
