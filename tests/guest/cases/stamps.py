"""Stamps from a card whose clock is 37 s and 50 ppm from the system's, read on sockets."""

import time

from rig import clocks, network
from rig.checks import expect, expect_equal, expect_in, wait_for
from rig.hardware import FILTER_ALL, FILTER_PTP_EVENTS, TX_ON, TX_ONE_STEP
from rig.network import CARD, ON_CARD, ON_VLAN

ON_SOCKETS = f"timestamps.interface={CARD}"


def expect_hardware_arrivals(server, client, path):
    with server.counting(stamps={"hardware": 10}, paths={path: 10}):
        figures = client.expect_true_arrivals(10)
    expect_equal(server.status()["hardware_stamps"], {CARD: True}, "cards that stamp")
    return figures


def expect_hardware_departures(server, client):
    with server.counting(features={"interleaved": 10, "hardware_departure": 11}):
        return client.expect_true_departures(10)


def expect_to_survive_steps(bench, server, path):
    """No reply may be wrong meanwhile. The small steps leave the card's stamps plausible."""
    client = bench.client(ON_CARD)
    for seconds in (1000, -3600.5, 0.001, -0.001):
        clocks.step(seconds, bench.hardware.ptp_clock)
        client.expect_right_time(count=40)
        figures = expect_hardware_arrivals(server, client, path)
    clock = server.clock()
    expect_equal((clock["state"], clock["steps"]), ("locked", 0), "the served clock")
    return figures


def expect_to_follow_by(bench, method):
    hardware = bench.plug_in(cross_stamps=method)
    # The pulse comes by another way than the card, so that a wrong map cannot cancel out.
    server = bench.serve_locked(ON_SOCKETS, pulse=hardware.pps)
    expect_in(f"by {method} cross-timestamps", server.log())
    expect_equal(hardware.stamping(), (TX_ON, FILTER_ALL), "the card's settings")
    return expect_hardware_arrivals(server, bench.client(ON_CARD), "socket")


def case_precise_cross_stamps(bench):
    return expect_to_follow_by(bench, "precise")


def case_extended_cross_stamps(bench):
    return expect_to_follow_by(bench, "extended")


def case_basic_cross_stamps(bench):
    return expect_to_follow_by(bench, "basic")


def case_interleaved_departures(bench):
    bench.plug_in()
    server, client = bench.serve_locked(ON_SOCKETS, "timestamps.hardware=required"), bench.client(ON_CARD)
    expect_equal(server.health(), 200, "/healthz")
    return f"{expect_hardware_arrivals(server, client, 'socket')}, {expect_hardware_departures(server, client)}"


def case_card_clock_is_stepped(bench):
    bench.plug_in()
    return expect_to_survive_steps(bench, bench.serve_locked(ON_SOCKETS), "socket")


def case_shares_the_card_with_ptp4l(bench):
    hardware = bench.plug_in()
    hardware.set_stamping(TX_ONE_STEP, FILTER_PTP_EVENTS)
    offset, started = clocks.ahead_of_raw(hardware.ptp_clock), time.monotonic()
    server, client = bench.serve_locked(ON_SOCKETS), bench.client(ON_CARD)
    expect_equal(hardware.stamping(), (TX_ONE_STEP, FILTER_ALL), "the card's settings")
    # As when ptp4l is restarted.
    hardware.set_stamping(TX_ONE_STEP, FILTER_PTP_EVENTS)
    client.timely_reply()
    wait_for("the filter to be widened again", lambda: hardware.stamping() == (TX_ONE_STEP, FILTER_ALL))
    ppm = (clocks.ahead_of_raw(hardware.ptp_clock) - offset) / (time.monotonic() - started) / 1000
    expect(abs(ppm - 50) < 1, f"the card's clock was moved: it gained {ppm} ppm")
    return expect_hardware_arrivals(server, client, "socket")


def case_vlan(bench):
    bench.plug_in()
    network.add_vlan()
    server, client = bench.serve_locked(ON_SOCKETS), bench.client(ON_VLAN)
    # The first request waits for ARP.
    client.timely_reply()
    return expect_hardware_arrivals(server, client, "socket")
