"""`pmud export` on an archive of one PMU, start-up included, beside a plain copy of the same files."""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from pmud.c37118 import encode
from pmud.c37118.prepared import DataEncoder, block_encoder
from pmud.config.plan import load_plan
from tests.support.archived import keep
from tests.support.waves import EPOCH_S

HOURS = 6


def fill(folder):
    (stream,) = load_plan(Path(__file__).parents[1] / "config/simulated.toml").streams.values()
    encoder, pack = DataEncoder(stream.config), block_encoder(stream.config.pmus[0])
    blocks = [pack(0, *row) for row in np.random.default_rng(0).normal(size=(3600, 20))]
    for first in range(0, HOURS * 216_000, 108_000):
        numbers = range(first, first + 108_000)
        frames = (encoder.frame(EPOCH_S + k // 60, round(k % 60 * 1e6 / 60), 0, [blocks[k % 3600]]) for k in numbers)
        keep(folder, frames, described=encode(stream.config))


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name, "archive")
        fill(folder)
        started_s = time.monotonic()
        shutil.copytree(folder, Path(name, "copy"))
        copying_s = (time.monotonic() - started_s) / HOURS
        print(f"\nExport from {HOURS} hours of eight phasors; copying one hour takes {copying_s:.3f} s")
        for seconds, suffix in ((60, "csv"), (3600, "csv"), (3600, "cfg"), (3600, "parquet")):
            span, started_s = ["--from", str(EPOCH_S + 9000), "--to", str(EPOCH_S + 9000 + seconds)], time.monotonic()
            command = [sys.executable, "-m", "pmud", "export", folder, *span, "-o", f"{name}/out.{suffix}"]
            subprocess.run(command, check=True, capture_output=True)
            taken_s = time.monotonic() - started_s
            print(f"  {seconds:5} s as {suffix:8} {taken_s:.2f} s, {seconds / taken_s:.0f} x real time")


if __name__ == "__main__":
    main()
