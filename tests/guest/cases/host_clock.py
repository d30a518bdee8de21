"""The system clock: steered by the server, moved by others, and used as a source."""

import time

from rig import clocks, leap_file
from rig.checks import expect, expect_equal, expect_in, micros, wait_for
from rig.clocks import ADJ_MAXERROR, ADJ_STATUS, STA_INS, STA_UNSYNC
from rig.network import CARD, ON_CARD

STEER = "clock.steer_host=true"
STEPPED = "stepped the host's clock"


def wait_until_steered(hardware, deadline=40):
    wait_for("the system clock to be right", lambda: abs(hardware.system_clock_error()) < 10e-6, deadline)
    time.sleep(5)
    error = hardware.system_clock_error()
    expect(abs(error) < 10e-6, f"the system clock wandered off by {micros(error)}")
    return f"system clock within {micros(abs(error))}"


def case_is_left_alone_by_default(bench):
    hardware = bench.plug_in()
    error = hardware.system_clock_error()
    bench.serve_locked()
    time.sleep(5)
    expect(abs(hardware.system_clock_error() - error) < 5e-6, "the system clock was moved")
    expect_equal(clocks.adjust().status & STA_UNSYNC, STA_UNSYNC, "the kernel's status")


def case_is_stepped_and_described(bench):
    hardware = bench.plug_in()
    server = bench.serve_locked(STEER, pulse=hardware.pps)
    figures = wait_until_steered(hardware)
    expect_equal(server.log().count(STEPPED), 1, "steps")
    kernel = clocks.adjust()
    expect_equal((kernel.status & (STA_UNSYNC | STA_INS), kernel.tai), (0, leap_file.TAI_OFFSET), "status and TAI")
    # The kernel itself adds 500 us to the maximum each second.
    expect(0 < kernel.maxerror < 700 and kernel.esterror < 50, f"errors of {kernel.maxerror} and {kernel.esterror} us")
    bench.client().expect_right_time()
    return f"{figures}, maxerror {kernel.maxerror} us, esterror {kernel.esterror} us"


def case_is_slewed(bench):
    hardware = bench.plug_in(ahead=-0.005)
    server, client = bench.serve_locked(STEER, pulse=hardware.pps), bench.client()
    wait_for("the slew to begin", lambda: clocks.adjust().tick < clocks.USUAL_TICK)
    client.expect_right_time(count=40)
    figures = wait_until_steered(hardware, deadline=60)
    expect_equal(server.log().count(STEPPED), 0, "steps")
    return figures


def case_is_not_left_slewing(bench):
    server = bench.serve_locked(STEER, pulse=bench.plug_in(ahead=0.1).pps)
    wait_for("the slew to begin", lambda: clocks.adjust().tick > clocks.USUAL_TICK)
    server.stop()
    kernel = clocks.adjust()
    ppm = (kernel.tick - clocks.USUAL_TICK) * 100 + kernel.freq / 65536
    expect(abs(ppm) < 5, f"the system clock was left gaining {ppm} ppm")
    expect_equal(kernel.status & STA_UNSYNC, STA_UNSYNC, "the kernel's status")


def case_is_taken_through_a_leap_second(bench):
    hardware = bench.plug_in(date=leap_file.NEXT_LEAP - 40)
    # The card's clock is TAI, which has no leap.
    server = bench.serve(f"phc:{hardware.ptp}", STEER)
    wait_for("the kernel to be warned", lambda: clocks.adjust().status & (STA_INS | STA_UNSYNC) == STA_INS)
    expect_equal(clocks.adjust().tai, leap_file.TAI_OFFSET, "TAI-UTC before")
    wait_for("midnight to pass", lambda: time.time() > leap_file.NEXT_LEAP + 10, deadline=60)
    kernel = clocks.adjust()
    expect_equal((kernel.status & (STA_INS | STA_UNSYNC), kernel.tai), (0, leap_file.TAI_OFFSET + 1), "status and TAI")
    error = (clocks.ahead_of_raw(time.CLOCK_TAI) - clocks.ahead_of_raw(hardware.ptp_clock)) / clocks.NANOS
    expect(abs(error) < 20e-6, f"CLOCK_TAI is off by {micros(error)}")
    expect_equal(server.log().count(STEPPED), 0, "steps")
    return f"CLOCK_TAI within {micros(abs(error))}"


def expect_to_ignore_meddling(bench, pulse):
    server, client = bench.serve_locked(f"timestamps.interface={CARD}", pulse=pulse), bench.client(ON_CARD)
    for meddle, amount in ((clocks.step, 3600.4), (clocks.step, -0.003), (clocks.slew, 500), (clocks.slew, -5000)):
        meddle(amount)
        client.expect_right_time(count=80)
        figures = client.expect_true_arrivals()
    clock = server.clock()
    expect_equal((clock["state"], clock["steps"]), ("locked", 0), "the served clock")
    expect(clock["since_update"] < 3, "the pulses are no longer used")
    return figures


def case_meddling_with_a_pps_device(bench):
    return expect_to_ignore_meddling(bench, bench.plug_in().pps)


def case_meddling_with_a_pin(bench):
    return expect_to_ignore_meddling(bench, bench.plug_in().pin)


def case_system_source_follows_the_kernel(bench):
    bench.plug_in(ahead=0)
    server, client = bench.serve("system", "clock.holdover=10"), bench.client()
    time.sleep(5)
    expect_equal((client.ask().leap, server.health()), (3, 503), "leap and /healthz")
    expect_in("not synchronised", server.status()["sources"][0]["problem"])

    clocks.adjust(modes=ADJ_STATUS | ADJ_MAXERROR, status=0, maxerror=20_000)
    server.wait_for_lock(bound=0.1)
    expect(client.timely_reply().bound >= 0.02, "the bound leaves out the kernel's own")
    figures = client.expect_right_time()

    clocks.adjust(modes=ADJ_STATUS, status=STA_UNSYNC)
    wait_for("holdover", lambda: server.clock()["state"] == "holdover")
    wait_for("holdover to end", lambda: client.ask().leap == 3 and server.health() == 503)
    return figures
