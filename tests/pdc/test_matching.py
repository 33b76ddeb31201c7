"""Which configuration reads each frame, around a change that keeps the frames' size."""

import pytest

from pmud.c37118 import Command, decode
from pmud.pdc.consumer import FrameConsumer
from pmud.pdc.intake import device_splitter
from pmud.pdc.listener import Listener, Origin
from pmud.pdc.subscription import Subscription, SubscriptionSettings
from tests.support.devices import CHANGE_BIT, Model, config_frame, untruths, wrap
from tests.support.site import FIRST
from tests.support.waves import NS

OLD, NEW = (Model(), Model("B", 12)), (Model(), Model("B", 12, ("IA", "VA")))
FRAME_NS = NS // 50


class Checker(FrameConsumer):
    def __init__(self):
        self.numbers, self.lost = [], 0

    def on_frame(self, config, frame, arrival_ns):
        decoded = decode(frame, config.config)
        assert not list(untruths(config.config, decoded))
        self.numbers.append(decoded.stamp.second * 50 + decoded.stamp.fraction // 20_000 - FIRST)

    def on_fault(self, cause, detail, frames=1):
        self.lost += frames


def layout(k):
    return NEW if k >= 100 else OLD


def frame(k, notice):
    """Only the PMU that changes announces it."""
    first, second = layout(k)
    return wrap(0, 21, FIRST + k, 50, first.block(FIRST + k) + second.block(FIRST + k, CHANGE_BIT * (k in notice)))


@pytest.mark.parametrize("is_udp", [False, True])
@pytest.mark.parametrize("is_stale", [False, True], ids=["made when sent", "made when asked"])
@pytest.mark.parametrize("notice", [range(50, 100), range(100, 150)], ids=["2011", "2005"])
@pytest.mark.parametrize("slowness", [1, 10, 20, 40, 49, 50, 51, 70])
def test_a_slow_answer_never_leads_to_a_wrong_value(slowness, notice, is_stale, is_udp):
    checker = Checker()
    subscription, answer = Subscription(SubscriptionSettings(21, False, "udp" if is_udp else "tcp", 60), checker), None
    subscription.receive(config_frame(21, OLD, FIRST), 0)
    for k in range(300):
        if answer and k >= answer[0]:
            subscription.receive(config_frame(21, layout(answer[1] if is_stale else k), FIRST + k), k * FRAME_NS)
            answer = None
        subscription.receive(frame(k, notice), k * FRAME_NS)
        command, _ = subscription.speak(k * FRAME_NS, 0)
        if command and command[15] == Command.SEND_CFG2:
            answer = answer or (k + slowness, k)
    assert len(set(checker.numbers)) + checker.lost == 300
    # Only an answer that comes after the notice, or on UDP close to its end, leaves the notice's frames in doubt.
    assert checker.lost <= (50 if slowness >= (25 if is_udp else 49) else 0)


@pytest.mark.parametrize("is_stamped", [False, True])
@pytest.mark.parametrize("slowness", [60, 75, 110])
def test_every_request_is_answered_late_with_the_layout_of_its_own_time(slowness, is_stamped):
    checker, requests = Checker(), []
    subscription = Subscription(SubscriptionSettings(21, False, "udp", 60), checker)
    subscription.receive(config_frame(21, OLD, FIRST), 0)
    for k in range(500):
        if k - slowness in requests:
            subscription.receive(
                config_frame(21, layout(k - slowness), (FIRST + k - slowness) * is_stamped), k * FRAME_NS
            )
        subscription.receive(frame(k, range(5, 100)), k * FRAME_NS)
        command, _ = subscription.speak(k * FRAME_NS, 0)
        requests += [k] * (command[15:16] == bytes([Command.SEND_CFG2]))
    assert sorted(checker.numbers) == list(range(500))


def test_a_sender_that_pauses_is_not_read_until_it_has_sent_its_configuration():
    checker = Checker()
    listener = Listener(lambda *_: checker, False, 8)
    for k in [*range(-100, -50), *range(110, 300)]:
        if k in (-100, 250):
            listener.take(config_frame(21, layout(k), FIRST + k), Origin("a", 1), k * FRAME_NS)
        listener.take(frame(k, ()), Origin("a", 1), k * FRAME_NS)
    assert len(checker.numbers) == 240


@pytest.mark.parametrize("overtaken", [0, 3])
def test_a_configuration_that_is_sent_unasked_at_the_change(overtaken):
    checker = Checker()
    listener = Listener(lambda *_: checker, False, 8)
    for k in range(200):
        if k in (0, 70, 100 - overtaken):
            listener.take(config_frame(21, NEW if k > 70 else OLD, FIRST + k), Origin("a", 1), k * FRAME_NS)
        listener.take(frame(k, range(50, 100)), Origin("a", 1), k * FRAME_NS)
    assert checker.numbers == list(range(200))


def test_a_late_frame_of_the_old_layout_is_read_by_the_old_configuration():
    checker = Checker()
    listener = Listener(lambda *_: checker, False, 8)
    for place, k in enumerate([*range(98), *range(99, 110), 98]):
        if k in (0, 100):
            listener.take(config_frame(21, layout(k), FIRST + k), Origin("a", 1), place * FRAME_NS)
        listener.take(frame(k, range(50, 100)), Origin("a", 1), place * FRAME_NS)
    assert sorted(checker.numbers) == list(range(110))


def test_data_from_another_port_than_the_configuration_is_read_but_not_by_a_neighbours():
    checker = Checker()
    listener = Listener(lambda *_: checker, False, 8)
    listener.take(config_frame(21, OLD, FIRST), Origin("lone", 1), 0)
    listener.take(config_frame(21, OLD, FIRST), Origin("shared", 1), 0)
    for k in range(50):
        listener.take(frame(100 + k, ()), Origin("shared", 2), k * FRAME_NS)
        for origin in (Origin("lone", 2), Origin("shared", 1)):
            listener.take(frame(k, ()), origin, k * FRAME_NS)
    assert sorted(checker.numbers) == sorted([*range(50)] * 2)


def test_junk_that_looks_like_frames_costs_a_bounded_effort(monkeypatch):
    checked = []
    monkeypatch.setattr("pmud.c37118.wire.is_intact", lambda raw: checked.append(len(raw)))
    assert device_splitter().feed(b"\xaa\x01\x40\x00" * 16384) == [] and 0 < sum(checked) < 2 << 20
