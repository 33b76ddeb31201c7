"""The cost of one data frame with four phasors."""

import importlib.util

from benchmarks.timing import best_us, show
from pmud.c37118 import ConfigFrame, DataFrame, PhasorChannel, PmuConfig, PmuData, encode
from pmud.c37118.prepared import DataEncoder, block_encoder

COUNT = 2000
NAMES = ["VA", "VB", "VC", "V1"]
PHASORS = [(7200.0, 0.1), (7201.0, -2.0), (7199.0, 2.2), (7200.0, 0.1)]
CONFIG = ConfigFrame(1, (PmuConfig("A", 1, 60, tuple(map(PhasorChannel, NAMES))),), 60)


def prepared():
    block, encoder = block_encoder(CONFIG.pmus[0]), DataEncoder(CONFIG)
    values = (*(part for phasor in PHASORS for part in phasor), 60.01, 0.1)
    return lambda: len([encoder.frame(1_800_000_000, n, 0, [block(0, *values)]) for n in range(COUNT)])


def declared():
    frame = DataFrame(1, (PmuData(0, tuple(PHASORS), 60.01, 0.1),))
    return lambda: len([encode(frame, CONFIG) for _ in range(COUNT)])


def pyc37():
    from pyc37 import frame

    config = frame.ConfigFrame2(1, 1_000_000, 1, "A", 1, 15, 4, 0, 0, NAMES, [(1, "v")] * 4, [], [], 60, 1, 60)

    def one(n):
        return frame.DataFrame(1, 0, PHASORS, 0.01, 0.1, [], [], config, 1_800_000_000, n + 1).convert2bytes()

    return lambda: len([one(n) for n in range(COUNT)])


def main():
    contenders = {"pmud": prepared(), "pmud's construct declaration": declared()}
    if importlib.util.find_spec("pyc37"):
        contenders["pyc37"] = pyc37()
    show("One data frame with four phasors", best_us(contenders), "pmud")


if __name__ == "__main__":
    main()
