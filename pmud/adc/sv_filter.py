"""A classic BPF program for a packet socket, so that the kernel drops other protocols and other merging units.

It drops only what it has understood. All else is left to the decoder, which can say what is wrong with it.
"""

from pmud.adc.sv_wire import ETHERTYPE, TAG_BYTES

Step = tuple[int, int, int, int]
"""The operation, how many steps to skip if its test holds and if it fails, and its operand."""

_LOAD = 0x20
_LOAD_AT_X = {4: 0x40, 2: 0x48, 1: 0x50}
_SET_A = 0x00
_SET_X = 0x01
_ADD = 0x04
_ADD_X = 0x0C
_A_TO_X = 0x07
_IF_EQUAL = 0x15
_IF_GREATER = 0x25
_IF_ANY_BIT = 0x45
_RETURN = 0x06
_RANDOM = 2**32 - 4096 + 56
# Stand-ins for the jumps to the program's last three parts.
_FOREIGN = -4
_ACCEPT = -2
_DROP = -1
# Of other streams, one frame in this many gets through, so that a mistyped sv_id can be told from a dead bus.
_ONE_IN = 8192
_LONGEST_ID = 127
TAKE_NOTHING = ((_RETURN, 0, 0, 0),)


def _enter(tag: int) -> list[Step]:
    """X moves from an element's tag to its content."""
    return [
        (_LOAD_AT_X[1], 0, 0, 0),
        (_IF_EQUAL, 0, _ACCEPT, tag),
        (_LOAD_AT_X[1], 0, 0, 1),
        (_IF_GREATER, 1, 0, 127),
        (_SET_A, 0, 0, 128),
        *_advance(2 - 128),
    ]


def _advance(by: int) -> list[Step]:
    """X grows by A and this."""
    return [(_ADD, 0, 0, by % 2**32), (_ADD_X, 0, 0, 0), (_A_TO_X, 0, 0, 0)]


def _stream_is(sv_id: bytes) -> list[Step]:
    """The steps that accept one svID. Register X must hold the length of any VLAN tag.

    An APDU holds one stream, so only its first ASDU is compared.
    """
    steps = [(_SET_A, 0, 0, 0), *_advance(22), *_enter(0x60), *_enter(0x80), (_SET_A, 0, 0, 0), *_advance(1)]
    steps += [*_enter(0xA2), *_enter(0x30), (_LOAD_AT_X[1], 0, 0, 0), (_IF_EQUAL, 0, _ACCEPT, 0x80)]
    steps += [(_LOAD_AT_X[1], 0, 0, 1), (_IF_GREATER, _ACCEPT, 0, _LONGEST_ID), (_IF_EQUAL, 0, _FOREIGN, len(sv_id))]
    return steps + _has(2, sv_id, _FOREIGN)


def _has(place: int, text: bytes, otherwise: int) -> list[Step]:
    """Compare the name from its end, where the names of a substation's merging units usually differ."""
    steps: list[Step] = []
    while size := next((each for each in _LOAD_AT_X if each <= len(text)), 0):
        steps += [
            (_LOAD_AT_X[size], 0, 0, place + len(text) - size),
            (_IF_EQUAL, 0, otherwise, int.from_bytes(text[-size:])),
        ]
        text = text[:-size]
    return steps


def mark_filter(place: int, mark: bytes) -> tuple[Step, ...]:
    """A shorter filter, for a stream whose layout is known.

    The kernel runs every socket's filter on every frame of the bus, so each step saved matters.
    """
    return _linked([(_SET_X, 0, 0, 0), *_has(place, mark[:_LONGEST_ID], _DROP)])


def frame_filter(sv_id: str | None) -> tuple[Step, ...]:
    """The program that passes Sampled Values, and only those of this svID if one is given."""
    steps: list[Step] = [(_SET_X, 0, 0, 0), (_LOAD_AT_X[2], 0, 0, 12)]
    for ethertype, length in TAG_BYTES.items():
        steps += [(_IF_EQUAL, 0, 1, ethertype), (_SET_X, 0, 0, length)]
    steps += [(_LOAD_AT_X[2], 0, 0, 12), *((_IF_EQUAL, _ACCEPT, 0, ethertype) for ethertype in TAG_BYTES)]
    steps += [(_IF_EQUAL, 0, _DROP, ETHERTYPE)]
    if sv_id is not None and len(sv_id.encode()) <= _LONGEST_ID:
        steps += _stream_is(sv_id.encode())
    steps += [(_RETURN, 0, 0, 0xFFFF), (_LOAD, 0, 0, _RANDOM), (_IF_ANY_BIT, _DROP, 0, _ONE_IN - 1)]
    return _linked(steps)


def _linked(body: list[Step]) -> tuple[Step, ...]:
    steps = [*body, (_RETURN, 0, 0, 0xFFFF), (_RETURN, 0, 0, 0)]

    def skip(jump: int, place: int) -> int:
        return jump if jump >= 0 else len(steps) + jump - place - 1

    return tuple((code, skip(yes, k), skip(no, k), operand) for k, (code, yes, no, operand) in enumerate(steps))
