"""Which commands a device gets."""

import pytest

from pmud.c37118 import Command
from pmud.pdc.subscription import Subscription, SubscriptionSettings
from tests.pdc.test_matching import FRAME_NS, OLD, Checker
from tests.support.devices import config_frame, data_frame
from tests.support.site import FIRST


def converse(transport, data_is_beside, seconds, answers_while_sending=True, reconnects_every=10**9):
    """With a device whose stream is already running. Gives the commands, the last one too, and the frames taken."""
    checker, commands, is_on = Checker(), [], True
    subscription = Subscription(SubscriptionSettings(21, False, transport, 60), checker)
    for k in range(50 * seconds):
        if k % reconnects_every == 0:
            subscription.begin(k * FRAME_NS)
        if command := subscription.speak(k * FRAME_NS, 0)[0]:
            commands.append(Command(command[15]))
            is_on = commands[-1] is Command.DATA_ON or (is_on and commands[-1] is not Command.DATA_OFF)
            if commands[-1] is Command.SEND_CFG2 and (answers_while_sending or not is_on):
                subscription.receive(config_frame(21, OLD, FIRST + k), k * FRAME_NS)
        if is_on and data_is_beside is not None:
            subscription.receive(data_frame(21, OLD, FIRST + k), k * FRAME_NS, data_is_beside)
    return commands + [Command(code) for code in subscription.farewell(0)[15:16]], checker.numbers


@pytest.mark.parametrize(
    ("transport", "data_is_beside"), [("tcp+udp", True), ("udp", True), ("tcp", None), ("udp", None), ("tcp", False)]
)
def test_a_stream_that_others_may_be_using_is_never_stopped(transport, data_is_beside):
    commands, _ = converse(transport, data_is_beside, 12)
    assert Command.DATA_OFF not in commands and Command.DATA_ON in commands


def test_data_that_comes_back_to_pmuds_own_udp_port_is_stopped_at_the_end():
    commands, _ = converse("udp", False, 12)
    assert commands == [Command.SEND_CFG2, Command.DATA_ON, Command.SEND_CFG2, Command.SEND_CFG2, Command.DATA_OFF]


def test_a_device_that_does_not_answer_while_it_sends_on_the_connection_is_stopped_once():
    commands, numbers = converse("tcp", False, 12, answers_while_sending=False)
    assert commands.count(Command.DATA_OFF) == 1 and numbers[-300:] == list(range(300, 600))


def test_a_new_command_connection_holds_up_no_frame():
    assert converse("tcp+udp", True, 12, reconnects_every=70)[1] == list(range(600))
