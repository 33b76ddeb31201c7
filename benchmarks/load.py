"""The live daemon's CPU and memory under many sources and clients, and beyond what one core holds."""

import argparse
import statistics
import time
from contextlib import nullcontext

from benchmarks import rig

SETTLE_S = 2


def bare_cpu(sources, seconds):
    with rig.bare(sources) as server, rig.sending(server.udp_ports, seconds + 10):
        time.sleep(SETTLE_S)
        before_s = server.cpu_s()
        time.sleep(seconds)
        return (server.cpu_s() - before_s) / seconds


def daemon_cpu(sources, seconds, clients=1):
    """Prints a row of the sizing table, and gives the share of a core."""
    with (
        rig.daemon(sources) as server,
        rig.sending(server.udp_ports, seconds + 60),
        rig.reading(server.port, clients - 1, seconds + 60) if clients > 1 else nullcontext(),
    ):
        time.sleep(SETTLE_S)
        pdc, frames, lags_s = rig.Pdc(server.port), [], []
        before_s, end_s = server.cpu_s(), time.monotonic() + seconds
        while time.monotonic() < end_s:
            frames += pdc.frames(0.1)
            lags_s += [time.time() - index / 60 for index, _ in frames[-1:]]
        cpu, memory_mb = (server.cpu_s() - before_s) / seconds, server.memory_mb()
        shed = server.total("pmud_input_losses_total", "overload")
    skipped, marked = frames[-1][0] - frames[0][0] + 1 - len(frames), sum(not good for _, good in frames)
    print(
        f"  {sources:4} sources {clients:4} PDCs: {cpu:6.1%} of a core, {memory_mb:4.0f} MB; of {len(frames)} frames "
        f"{skipped} skipped and {marked} marked; {shed:.0f} datagrams shed; worst lag {1e3 * max(lags_s):.0f} ms"
    )
    return cpu


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=15)
    parser.add_argument("--sources", type=int, nargs="*", default=[1, 10, 150, 200, 250, 350])
    parser.add_argument("--clients", type=int, nargs="*", default=[10, 100])
    options = parser.parse_args()
    rig.pin(1)
    print("\n100 OpenPMU sources in one stream")
    ratios = []
    for _ in range(5):
        bare, ours = bare_cpu(100, options.seconds), daemon_cpu(100, options.seconds)
        ratios.append(ours / bare)
        print(f"    a datagram: pmud {ours / 12000e-6:.1f} us, bare loop {bare / 12000e-6:.1f} us, {ours / bare:.2f} x")
    print(f"  median: {statistics.median(ratios):.2f} x the bare loop's CPU\n\nSizing")
    for sources in options.sources:
        daemon_cpu(sources, options.seconds)
    for clients in options.clients:
        daemon_cpu(1, options.seconds, clients)


if __name__ == "__main__":
    main()
