"""`pmud estimate` on six minutes and on an hour of three channels at 12.8 kS/s."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

from pmud.simulation.signals import Signal, noise

RATE_HZ = 12800


def ten_seconds():
    values = Signal(50, 1).samples(np.arange(10 * RATE_HZ) / RATE_HZ)
    return np.round(15000 * (values + noise(values.shape, 60, np.random.default_rng(0)))).T.astype("<i2")


def wav(folder, seconds):
    with soundfile.SoundFile(folder / "r.wav", "w", RATE_HZ, 3) as file:
        for counts in [ten_seconds()] * (seconds // 10):
            file.write(counts)
    return folder / "r.wav"


def comtrade(folder, seconds):
    channels = [f"{k + 1},U{phase},{phase},,V,1,0,0,-32767,32767,1,1,P" for k, phase in enumerate("ABC")]
    times = ["01/01/2020,00:00:00.000000"] * 2
    lines = ["S,1,1999", "3,3A,0D", *channels, "50", "1", f"{RATE_HZ},{RATE_HZ * seconds}", *times, "BINARY", "1"]
    (folder / "r.cfg").write_text("\n".join(lines))
    rows = np.zeros(10 * RATE_HZ, [("number", "<u4"), ("tick", "<u4"), ("counts", "<i2", 3)])
    rows["counts"] = ten_seconds()
    with (folder / "r.dat").open("wb") as file:
        for first in range(0, RATE_HZ * seconds, len(rows)):
            places = first + np.arange(len(rows))
            rows["number"], rows["tick"] = places + 1, places * 10**6 // RATE_HZ
            rows.tofile(file)
    return folder / "r.cfg"


def csv(folder, seconds, empty_row=None):
    rows = "".join(
        f"@.{k * 10**7 // RATE_HZ:07d},{a},{'' if k == empty_row else b},{c}\n"
        for k, (a, b, c) in enumerate(ten_seconds()[:RATE_HZ])
    )
    with (folder / "r.csv").open("w") as file:
        file.write("time,A,B,C\n")
        file.writelines(rows.replace("@", str(second)) for second in range(seconds))
    return folder / "r.csv"


def csv_holed(folder, seconds):
    """With one empty cell a second."""
    return csv(folder, seconds, empty_row=RATE_HZ // 2)


def run(path):
    """Seconds from start to exit, and peak memory in MB."""
    started_s = time.monotonic()
    command = [sys.executable, "-m", "pmud", "estimate", path, "-o", path.with_name("out.csv")]
    _, status, usage = os.wait4(subprocess.Popen(command, stderr=subprocess.DEVNULL).pid, 0)
    assert status == 0
    return time.monotonic() - started_s, usage.ru_maxrss / 1e3


def main():
    print(f"\n{__doc__}")
    with tempfile.TemporaryDirectory() as folder:
        run(wav(Path(folder), 10))  # fills the compiler's cache
        for write in (wav, comtrade, csv, csv_holed):
            for seconds in (360, 3600):
                took_s, memory_mb = run(write(Path(folder), seconds))
                print(f"  {write.__name__:9} {seconds:5} s: {seconds / took_s:4.0f} x real time, {memory_mb:.0f} MB")


if __name__ == "__main__":
    main()
