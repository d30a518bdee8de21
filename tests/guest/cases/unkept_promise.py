"""QEMU's e1000e, under the real driver: it agrees to stamp, but its clock is frozen and no stamps come."""

from rig import network
from rig.checks import expect_equal, expect_in, wait_for
from rig.network import E1000E, ON_E1000E


def serve_on_e1000e(bench, *settings):
    server = bench.serve_locked(*settings, pulse=bench.plug_in().pps)
    network.wait_for_e1000e()
    expect_in(f"{E1000E}: asked for hardware stamps", server.log())
    return server, bench.client(ON_E1000E)


def expect_alarm(server, result):
    text = f"{E1000E} gives no usable hardware stamps, so {result}"
    expect_equal(server.alarms().get("hardware_stamps"), text, "the alarm")
    expect_equal(server.status()["hardware_stamps"], {E1000E: False}, "cards that stamp")
    wait_for("the alarm in the log", lambda: text in server.log())


def expect_fallback(bench, setting, path):
    server, client = serve_on_e1000e(bench, f"{setting}={E1000E}")
    with server.counting(stamps={path: 10}, paths={path: 10}):
        figures = client.expect_right_time(10)
    expect_alarm(server, "software stamps are in use")
    expect_equal(server.health(), 200, "/healthz")
    return figures


def case_falls_back_on_sockets(bench):
    return expect_fallback(bench, "timestamps.interface", "socket")


def case_falls_back_in_xdp(bench):
    return expect_fallback(bench, "interface", "xdp")


def case_is_silent_when_hardware_is_required(bench):
    server, client = serve_on_e1000e(bench, f"timestamps.interface={E1000E}", "timestamps.hardware=required")
    with server.counting(outcomes={"no_hardware_stamp": 3}):
        expect_equal([client.ask() for _ in range(3)], [None] * 3, "the replies")
    expect_alarm(server, "its requests are dropped")
    expect_equal(server.health(), 503, "/healthz")
