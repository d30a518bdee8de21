"""Stamps from a card whose clock is 37 s and 50 ppm from the system's, read on sockets."""

import time

from rig import clocks, network
from rig.checks import expect, expect_equal, expect_in, wait_for
from rig.client import TOLERANCE, PtpClient
from rig.hardware import FILTER_ALL, FILTER_PTP_EVENTS, TX_ON, TX_ONE_STEP
from rig.network import CARD, ON_CARD, ON_VLAN, VLAN
from rig.processes import refusal_of, run

ON_SOCKETS = f"timestamps.interface={CARD}"


def expect_hardware_arrivals(server, client, path):
    with server.counting(stamps={"hardware": 10}, paths={path: 10}):
        figures = client.expect_true_arrivals(10)
    expect_equal(server.status()["hardware_stamps"], {CARD: True}, "cards that stamp")
    return figures


def expect_hardware_departures(server, client, **other_features):
    with server.counting(features={"interleaved": 10, "hardware_departure": 11, **other_features}):
        return client.expect_true_departures(10)


def expect_to_survive_steps(bench, server, path):
    client = bench.client(ON_CARD)
    # A step back of less than timestamps.max_lag looks like a slow driver until the clock is next read.
    for seconds, brief_error in ((1000, 0), (-3600.5, 0), (0.001, 0), (-0.001, 0.001)):
        clocks.step(seconds, bench.hardware.ptp_clock)
        client.expect_right_time(count=7, tolerance=TOLERANCE + brief_error)
        client.expect_right_time(count=25)
        figures = expect_hardware_arrivals(server, client, path)
    clock = server.clock()
    expect_equal((clock["state"], clock["steps"]), ("locked", 0), "the served clock")
    return figures


def expect_to_report_lost_stamps(bench, server, path):
    """The card's clock still runs, so only the requests themselves can show it."""
    client = bench.client(ON_CARD)
    bench.client().expect_right_time(count=40)
    expect("hardware_stamps" not in server.alarms(), "requests by another interface raised the alarm")
    bench.hardware.lose_stamps(True)
    with server.counting(stamps={path: 20}):
        client.expect_right_time(count=20)
    wait_for("the alarm", lambda: "hardware_stamps" in server.alarms(), deadline=5)
    expect_equal(server.status()["missed_hardware_stamps"], {CARD: 20}, "the missed stamps")
    metrics = server.get("/metrics")[1].splitlines()
    for name, value in ("tockd_hardware_stamps", 0), ("tockd_missed_hardware_stamps_total", 20):
        expect(f'{name}{{interface="{CARD}"}} {value}' in metrics, f"{name} is not {value}")
    bench.hardware.lose_stamps(False)
    client.timely_reply()
    wait_for("the alarm to end", lambda: "hardware_stamps" not in server.alarms(), deadline=5)
    return expect_hardware_arrivals(server, client, path)


def expect_to_follow_by(bench, method):
    hardware = bench.plug_in(cross_stamps=method)
    # The pulse comes by another way than the card, so that a wrong map cannot cancel out.
    server = bench.serve_locked(ON_SOCKETS, pulse=hardware.pps)
    expect_in(f"by {method} cross-timestamps", server.log())
    expect_equal(hardware.stamping(), (TX_ON, FILTER_ALL), "the card's settings")
    return expect_hardware_arrivals(server, bench.client(ON_CARD), "socket")


def expect_wire_corrections(bench, path, *settings):
    """At 5 Mb/s the 94 bytes of a request take 150 us, which the card's clock can well resolve."""
    hardware = bench.plug_in()
    hardware.set_speed(5)
    latencies = ("timestamps.receive_latency=40us", f"timestamps.transmit_latency={{ {CARD} = '60us' }}")
    server, client = bench.serve_locked(*settings, *latencies, pulse=hardware.pps), bench.client(ON_CARD)
    with server.counting(stamps={"hardware": 10}, paths={path: 10}):
        arrivals = client.expect_true_arrivals(later=94 * 8 / 5e6 - 40e-6)
    return f"{arrivals}, {client.expect_true_departures(later=60e-6)}"


def case_stamps_are_moved_to_the_wire(bench):
    return expect_wire_corrections(bench, "socket", ON_SOCKETS)


def case_a_card_whose_settings_are_right_is_left_alone(bench):
    hardware = bench.plug_in()
    hardware.set_stamping(TX_ON, FILTER_ALL)
    server = bench.serve_locked(ON_SOCKETS)
    network.add_vlan()
    time.sleep(6)
    expect_equal(hardware.programmings(), 1, "the calls that programmed the card, the test's own included")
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


def case_a_card_that_stamps_only_ptp(bench):
    hardware = bench.plug_in()
    hardware.stamp_only_ptp()
    expect_in("ptp.enabled = true", run("tockd", "check", "--source", "local", "--set", ON_SOCKETS))
    required = ("--source", "local", "--set", ON_SOCKETS, "--set", "timestamps.hardware=required")
    for command in ("check", "serve"):
        expect_in("ptp.enabled = true", refusal_of("tockd", command, *required))
    hardware.set_speed(1000)
    server, client = bench.serve_locked(ON_SOCKETS, "ptp.enabled=true"), bench.client(ON_CARD, PtpClient)
    expect_equal(hardware.stamping(), (TX_ON, FILTER_PTP_EVENTS), "the card's settings")
    with server.counting(stamps={"socket": 20}):
        bench.client(ON_CARD).expect_right_time(count=20)
    arrivals = expect_hardware_arrivals(server, client, "socket")
    departures = expect_hardware_departures(server, client, ptp=12)
    expect_equal(server.status()["missed_hardware_stamps"], {CARD: 0}, "the missed stamps")
    # The frame has 178 bytes with its check sequence, and each takes 8 ns.
    expect_equal(round(client.last_correction * 1e9), client.residence + 178 * 8, "the network correction")
    return f"{arrivals}, {departures}"


def case_card_clock_is_stepped(bench):
    bench.plug_in()
    return expect_to_survive_steps(bench, bench.serve_locked(ON_SOCKETS), "socket")


def case_lost_stamps(bench):
    bench.plug_in()
    return expect_to_report_lost_stamps(bench, bench.serve_locked(ON_SOCKETS), "socket")


def case_lost_stamps_when_hardware_is_required(bench):
    hardware = bench.plug_in()
    server, client = bench.serve_locked(ON_SOCKETS, "timestamps.hardware=required"), bench.client(ON_CARD)
    hardware.lose_stamps(True)
    expect_equal([client.ask() for _ in range(20)], [None] * 20, "the replies")
    expect_in("its requests are dropped", server.alarms().get("hardware_stamps", ""))
    expect_equal(server.health(), 503, "/healthz")
    # A load balancer now sends no requests, so health must return without any.
    hardware.lose_stamps(False)
    wait_for("health to return", lambda: server.health() == 200)
    return expect_hardware_arrivals(server, client, "socket")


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


def case_clock_named_by_hand(bench):
    hardware = bench.plug_in()
    network.add_vlan()
    server = bench.serve_locked(f"timestamps.interface={VLAN}", f"timestamps.phc={hardware.ptp}")
    client = bench.client(ON_VLAN)
    client.timely_reply()
    with server.counting(stamps={"hardware": 10}):
        return client.expect_true_arrivals(10)
