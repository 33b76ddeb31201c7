"""Coverage-guided fuzzing of the wire parsers, each for a bounded time. What it finds is saved in build/fuzz."""

import argparse
import subprocess
import sys
from pathlib import Path

import atheris

# Compiled kernels cannot be instrumented.
with atheris.instrument_imports(include=["pmud", "tests"], exclude=["pmud.adc.openpmu_scanner", "pmud.adc.sv_pattern"]):
    from tests.support.parsers import EXAMPLES, PARSERS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--parser", choices=PARSERS)
    options = parser.parse_args()
    if not options.parser:
        command = [sys.executable, "-m", "benchmarks.fuzz", "--seconds", str(options.seconds), "--parser"]
        sys.exit(max(subprocess.run([*command, name]).returncode != 0 for name in PARSERS))
    corpus = Path("build/fuzz", options.parser)
    corpus.mkdir(parents=True, exist_ok=True)
    for index, example in enumerate(EXAMPLES[options.parser]):
        (corpus / f"example-{index}").write_bytes(example)
    flags = [
        f"-max_total_time={options.seconds}",
        f"-artifact_prefix={corpus}-",
        "-verbosity=0",
        "-print_final_stats=1",
    ]
    atheris.Setup([options.parser, str(corpus), *flags], lambda data: PARSERS[options.parser](data))
    atheris.Fuzz()


if __name__ == "__main__":
    main()
