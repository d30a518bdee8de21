"""Locking to a pulse through each of the kernel's interfaces."""

import time

from rig.checks import expect, expect_equal, micros, wait_for
from rig.hardware import PULSE_WIDTH
from rig.server import PULSE_GRADE


def expect_pulse_lock(bench, server, sees_both_edges):
    server.wait_for_lock()
    # Long enough for a source without usable pulses to fall back to its timecode.
    time.sleep(20)
    status, client = server.status(), bench.client()
    clock, (source,) = status["clock"], status["sources"]
    expect_equal((clock["state"], clock["stratum"], source["problem"]), ("locked", 1, None), "the lock")
    expect_equal(source["reach"], 0xFF, "the source's reach")
    expect(client.timely_reply().bound < PULSE_GRADE, "clients are not given a pulse's bound")
    width = source["pulse_width"]
    expect_equal(width and round(width, 3), bench.hardware.width if sees_both_edges else None, "the pulse's width")
    expect_equal(server.health(), 200, "/healthz")
    return f"bound {micros(clock['bound'])}, {client.expect_right_time()}"


def case_pps_device(bench):
    hardware = bench.plug_in()
    return expect_pulse_lock(bench, bench.serve_locked(pulse=hardware.pps), sees_both_edges=False)


def case_pps_device_falling_edge(bench):
    """The device starts by capturing only the rising edge, so the server must switch the other on."""
    hardware = bench.plug_in()
    server = bench.serve_locked(pulse=f"{hardware.pps},edge=falling,delay={PULSE_WIDTH}")
    return expect_pulse_lock(bench, server, sees_both_edges=False)


def case_pin(bench):
    bench.plug_in()
    return expect_pulse_lock(bench, bench.serve_locked(), sees_both_edges=True)


def case_pin_that_insists_on_both_edges(bench):
    hardware = bench.plug_in()
    return expect_pulse_lock(bench, bench.serve_locked(pulse=f"{hardware.pin},edge=rising"), sees_both_edges=True)


def case_pin_with_a_pulse_longer_than_its_gap(bench):
    hardware = bench.plug_in(width=0.8)
    return expect_pulse_lock(bench, bench.serve_locked(pulse=f"{hardware.pin},width=0.8"), sees_both_edges=True)


def case_pin_that_timestamps_one_edge(bench):
    bench.plug_in(pin="mlx5")
    return expect_pulse_lock(bench, bench.serve_locked(), sees_both_edges=False)


def case_pin_that_shares_its_register_with_the_clock(bench):
    hardware = bench.plug_in(pin="bcm")
    server = bench.serve_locked()
    lost_before_lock = hardware.lost_pulses()
    figures = expect_pulse_lock(bench, server, sees_both_edges=False)
    expect_equal(hardware.lost_pulses(), lost_before_lock, "the pulses that readings destroyed")
    return figures


def case_carrier_line(bench):
    bench.plug_in()
    return expect_pulse_lock(bench, bench.serve(f"gps:{bench.serial_timecode()},pps=dcd"), sees_both_edges=True)


def case_pin_is_asked_for_again_after_a_reset(bench):
    hardware = bench.plug_in()
    server = bench.serve_locked()
    hardware.switch_pins_off()
    return expect_pulse_lock(bench, server, sees_both_edges=True)


def case_carrier_line_is_reopened_after_a_hangup(bench):
    hardware = bench.plug_in()
    server = bench.serve(f"gps:{bench.serial_timecode()},pps=dcd")
    server.wait_for_lock()
    hardware.hang_up_serial_port()
    wait_for("the port to be opened again", lambda: "the device is open again" in server.log())
    return expect_pulse_lock(bench, server, sees_both_edges=True)
