"""Runs the benchmarks, and prints Markdown tables. Progress goes to the standard error.

The exit status is 1 if a measurement fails or gives a wrong answer. A missed target, or a peer that
crashes, is only reported.
"""

import argparse
import os
import platform
import shlex
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.groups import (
    bracket,
    cost,
    counts,
    curved,
    degree,
    interface,
    leaks,
    multigrid,
    peaks,
    scaling,
    stresses,
    tolerance,
)
from benchmarks.launch import Bench

GROUPS = {
    "bracket": bracket,
    "multigrid": multigrid,
    "cost": cost,
    "scaling": scaling,
    "interface": interface,
    "counts": counts,
    "tolerance": tolerance,
    "stresses": stresses,
    "degree": degree,
    "peaks": peaks,
    "curved": curved,
    "leaks": leaks,
}


def hardware() -> str:
    """The processor, the cores that we may use and the memory."""
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    cores = len(os.sched_getaffinity(0))
    return f"{names[0] if names else platform.machine()}, {cores} cores, {memory:.0f} GiB"


def main() -> int:
    """Returns the exit status."""
    listed = "\n".join(f"  {name:10} {group.__doc__}" for name, group in GROUPS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"groups:\n{listed}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("groups", nargs="*", metavar="GROUP", help="by default, all")
    parser.add_argument("--quick", action="store_true", help="small sizes, in a few minutes")
    parser.add_argument(
        "--repeats", type=int, default=1, metavar="N", help="keep the least of N timings"
    )
    parser.add_argument(
        "--timeout", type=float, default=1200, metavar="SECONDS", help="for each process"
    )
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"there is no group {min(unknown)}. The groups are {', '.join(GROUPS)}.")
    if options.repeats < 1 or not options.timeout > 0:
        parser.error("--repeats and --timeout must be positive.")
    if sys.platform != "linux":
        parser.error("the benchmarks read memory from /proc, so they need Linux.")

    bench = Bench(options.quick, options.repeats, options.timeout)
    command = shlex.join(["benchmarks/run.py", *sys.argv[1:]])
    print(f"`{command}` on {hardware()}, with one thread per rank.\n", flush=True)
    if options.quick:
        print("The sizes are small, so the targets do not apply.\n")
    for name in options.groups or GROUPS:
        print(f"## {name.capitalize()}\n", flush=True)
        for table in GROUPS[name].tables(bench):
            print(table, end="\n\n", flush=True)
    if bench.crashes:
        print("## Peers that did not finish\n", *(f"- {line}" for line in bench.crashes), sep="\n")
    if bench.failures:
        print("## Failures\n", *(f"- {failure}" for failure in bench.failures), sep="\n")
    return 1 if bench.failures else 0


if __name__ == "__main__":
    sys.exit(main())
