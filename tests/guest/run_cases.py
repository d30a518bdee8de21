"""Runs inside the guest: each case in turn, on fresh hardware, with a line for its verdict."""

import os
import sys
import textwrap
import time
import traceback
from collections import namedtuple

from cases import check, host_clock, pulses, sources, stamps, unkept_promise, xdp
from drivers import modes, zero_copy
from rig import driver_bench, network
from rig.bench import Bench
from rig.checks import expect
from rig.processes import cache_mapped_files

KERNEL_OOPSED_OR_WARNED = 1 << 7 | 1 << 9

Suite = namedtuple("Suite", "prepare bench modules")
SUITES = {
    "devices": Suite(network.prepare, Bench, (pulses, stamps, xdp, unkept_promise, host_clock, sources, check)),
    "drivers": Suite(driver_bench.prepare, driver_bench.DriverBench, (zero_copy, modes)),
}


def chosen_cases(suite, words):
    for module in suite.modules:
        for name, case in vars(module).items():
            title = f"{module.__name__.partition('.')[2]}.{name.removeprefix('case_')}"
            is_wanted = not words or any(word in title for word in words)
            if name.startswith("case_") and is_wanted and getattr(case, "applies", True):
                yield title, case


def run(title, case, bench):
    started = time.monotonic()
    try:
        with bench:
            figures = case(bench)
        with open("/proc/sys/kernel/tainted") as taint:
            expect(not int(taint.read()) & KERNEL_OOPSED_OR_WARNED, "the kernel oopsed or warned")
    except Exception:  # noqa: BLE001 - whatever went wrong, the other cases must still run
        print(f"FAIL {title}")
        print(textwrap.indent(traceback.format_exc() + bench.logs(), "    "))
    else:
        print(f"PASS {title} in {time.monotonic() - started:.0f} s" + (f": {figures}" if figures else ""))


if __name__ == "__main__":
    if os.getppid() != 1 or not os.path.exists("/modules"):
        sys.exit("These cases set the clock, so they run only in the guest; use tests/guest/run")
    cache_mapped_files(os.getpid())
    suite = SUITES[sys.argv[1]]
    suite.prepare()
    for title, case in chosen_cases(suite, sys.argv[2:]):
        run(title, case, suite.bench())
    print("All cases have run")
