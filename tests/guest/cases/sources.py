"""Time that something else keeps: a PTP clock, and the real gpsd."""

import time

from rig import clocks, leap_file
from rig.checks import expect, expect_equal, expect_in, micros, wait_for
from rig.client import TOLERANCE, seconds_after


def expect_to_serve_ptp_clock(bench, options, tai_offset):
    hardware = bench.plug_in()
    # Away from the system clock, which is otherwise just what 37 s less would give.
    clocks.step(100.25, hardware.ptp_clock)
    server, client = bench.serve(f"phc:{hardware.ptp}{options}"), bench.client()
    server.wait_for_lock()
    time.sleep(20)
    clock = server.clock()
    expect(abs(abs(clock["frequency_ppm"]) - 50) < 1, f"it found a rate of {clock['frequency_ppm']} ppm")
    for _ in range(10):
        reply = client.ask()
        ahead = clocks.ahead_of_raw(hardware.ptp_clock) - tai_offset * clocks.NANOS - hardware.epoch
        outward = seconds_after(reply.receive, reply.sent + ahead)
        back = -seconds_after(reply.transmit, reply.returned + ahead)
        expect(min(outward, back) > -TOLERANCE, f"wrong time: {micros(outward)} out and {micros(back)} back")
    return f"bound {micros(clock['bound'])}, rate {clock['frequency_ppm']:.2f} ppm"


def case_ptp_clock_with_listed_tai_offset(bench):
    return expect_to_serve_ptp_clock(bench, "", leap_file.TAI_OFFSET)


def case_ptp_clock_with_given_tai_offset(bench):
    return expect_to_serve_ptp_clock(bench, ",tai=0", 0)


def case_ptp_clock_that_reads_utc_is_not_used_until_it_is_set(bench):
    hardware = bench.plug_in()
    clocks.step(-leap_file.TAI_OFFSET, hardware.ptp_clock)
    server = bench.serve(f"phc:{hardware.ptp}")
    expect_in("tai=0", wait_for("the source alarm", lambda: server.alarms().get("source")))
    expect_equal(server.clock()["state"], "acquiring", "the state")
    clocks.step(leap_file.TAI_OFFSET, hardware.ptp_clock)
    server.wait_for_lock()


def expect_to_serve_gpsd(bench, source):
    bench.plug_in()
    port = bench.serial_timecode()
    # gpsd looks for the socket only as it starts.
    server = bench.serve(source)
    bench.start("gpsd", "--foreground", "--nowait", "--readonly", "--speed", "9600", port)
    clock = server.wait_for_lock()
    expect_equal(clock["stratum"], 1, "the stratum")
    return f"bound {micros(clock['bound'])}, {bench.client().expect_right_time()}"


def case_gpsd_socket(bench):
    return expect_to_serve_gpsd(bench, "sock:/run/chrony.ttyS1.sock")


def case_gpsd_shared_memory(bench):
    return expect_to_serve_gpsd(bench, "shm:1")


def case_gpsd_numbers_a_separate_pulse(bench):
    return expect_to_serve_gpsd(bench, "shm:0,pps=/dev/pps0")
