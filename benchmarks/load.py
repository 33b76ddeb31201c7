"""The live daemon's CPU and memory under many sources and clients, and beyond what one core holds."""

import argparse
import statistics
import time
from contextlib import nullcontext

from benchmarks import merging_units, rig

SETTLE_S = 3
OPENPMU, ROUTED, ETHERNET = "OpenPMU", "R-SV", "Ethernet"


def sending(kind, server, seconds):
    if kind == OPENPMU:
        return rig.sending(server.udp_ports, seconds)
    return merging_units.sending(server.udp_ports, kind == ETHERNET, seconds)


def bare_cpu(kind, sources, seconds):
    interface = merging_units.RECEIVING_END if kind == ETHERNET else None
    with rig.bare(sources, interface) as server, sending(kind, server, seconds + 10):
        time.sleep(SETTLE_S / 2)
        before_s = server.cpu_s()
        time.sleep(seconds)
        return (server.cpu_s() - before_s) / seconds


def daemon_cpu(kind, sources, seconds, clients=1):
    """Prints a row of the sizing table, and gives the share of a core."""
    keys = rig.openpmu_keys if kind == OPENPMU else merging_units.pmu_keys(kind == ETHERNET)
    with (
        rig.daemon(sources, pmu_keys=keys) as server,
        sending(kind, server, seconds + 60) as sender_lag_s,
        rig.reading(server.port, clients - 1, seconds + 60) if clients > 1 else nullcontext(),
    ):
        time.sleep(SETTLE_S)
        pdc, frames, lags_s = rig.Pdc(server.port), [], []
        before_s, end_s = server.cpu_s(), time.monotonic() + seconds
        while time.monotonic() < end_s:
            frames += pdc.frames(0.1, sources)
            lags_s += [time.time() - index / 60 for index, _ in frames[-1:]]
        cpu, memory_mb = (server.cpu_s() - before_s) / seconds, server.memory_mb()
        shed = server.total("pmud_input_losses_total", "overload")
    skipped, marked = frames[-1][0] - frames[0][0] + 1 - len(frames), sum(not good for _, good in frames)
    print(
        f"  {sources:4} {kind:8} {clients:4} PDCs: {cpu:6.1%} of a core, {memory_mb:4.0f} MB;",
        f"of {len(frames)} frames {skipped} skipped and {marked} marked; {shed:.0f} packets shed since the start;",
        f"lag {1e3 * statistics.median(lags_s):.0f} ms, at worst {1e3 * max(lags_s):.0f}",
        f"(the sender's {1e3 * sender_lag_s.value:.0f})" if sender_lag_s else "",
        flush=True,
    )
    return cpu


def beside_the_bare_loop(kind, sources, seconds, turns):
    print(f"\n{sources} {kind} source(s) beside a bare asyncio loop that only receives")
    ratios = []
    for _ in range(turns):
        bare, ours = bare_cpu(kind, sources, seconds), daemon_cpu(kind, sources, seconds)
        ratios.append(ours / bare)
        print(f"       the bare loop takes {bare:.1%}, so {ours / bare:.2f} x")
    print(f"  median: {statistics.median(ratios):.2f} x the bare loop's CPU")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=15)
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--sources", type=int, nargs="*", default=[1, 10, 200, 300, 350], help="OpenPMU")
    parser.add_argument("--units", type=int, nargs="*", default=[20], help="merging units")
    parser.add_argument("--clients", type=int, nargs="*", default=[10, 100])
    options = parser.parse_args()
    rig.pin(1)
    carriers = [ROUTED, ETHERNET] if merging_units.enter_a_network_of_our_own() else [ROUTED]
    if ETHERNET not in carriers:
        print("Raw Ethernet is left out: it needs the right to make a network namespace.")
    for kind, sources in [(OPENPMU, 100), *((each, 1) for each in carriers)] if options.turns else ():
        beside_the_bare_loop(kind, sources, options.seconds, options.turns)
    print("\nSizing")
    for kind, counts in [(OPENPMU, options.sources), *((each, options.units) for each in carriers)]:
        for sources in counts:
            daemon_cpu(kind, sources, options.seconds)
    for clients in options.clients:
        daemon_cpu(OPENPMU, 1, options.seconds, clients)


if __name__ == "__main__":
    main()
