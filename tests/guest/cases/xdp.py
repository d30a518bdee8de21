"""The same card through AF_XDP, and answered in the kernel."""

from pathlib import Path

from rig import network
from rig.checks import XDP_READS_STAMPS, expect_equal, expect_in, only_if
from rig.network import CARD, ON_CARD, ON_VLAN

from .stamps import (
    expect_hardware_arrivals,
    expect_hardware_departures,
    expect_to_report_lost_stamps,
    expect_to_survive_steps,
    expect_wire_corrections,
)

ON_XDP, IN_KERNEL = f"interface={CARD}", "xdp.answer_in_kernel=true"


def serve_on_card(bench, *settings):
    server = bench.serve_locked(ON_XDP, *settings, pulse=bench.plug_in().pps)
    expect_equal(server.status()["interfaces"][0]["mode"], "copy", "the mode")
    return server, bench.client(ON_CARD)


def expect_software_stamps(server, client, path):
    with server.counting(stamps={"xdp": 10}, paths={path: 10}):
        return client.expect_right_time(10)


@only_if(XDP_READS_STAMPS)
def case_hardware_stamps_in_workers(bench):
    server, client = serve_on_card(bench, "timestamps.hardware=required")
    return expect_hardware_arrivals(server, client, "xdp")


@only_if(XDP_READS_STAMPS)
def case_hardware_stamps_in_kernel(bench):
    server, client = serve_on_card(bench, IN_KERNEL, "timestamps.hardware=required")
    return expect_hardware_arrivals(server, client, "kernel")


@only_if(XDP_READS_STAMPS)
def case_card_clock_is_stepped_under_workers(bench):
    server, _ = serve_on_card(bench)
    return expect_to_survive_steps(bench, server, "xdp")


@only_if(XDP_READS_STAMPS)
def case_card_clock_is_stepped_under_kernel(bench):
    server, _ = serve_on_card(bench, IN_KERNEL)
    return expect_to_survive_steps(bench, server, "kernel")


@only_if(XDP_READS_STAMPS)
def case_lost_stamps(bench):
    server, _ = serve_on_card(bench)
    return expect_to_report_lost_stamps(bench, server, "xdp")


@only_if(XDP_READS_STAMPS)
def case_stamps_are_moved_to_the_wire_in_workers(bench):
    return expect_wire_corrections(bench, "xdp", ON_XDP)


@only_if(XDP_READS_STAMPS)
def case_stamps_are_moved_to_the_wire_in_kernel(bench):
    return expect_wire_corrections(bench, "kernel", ON_XDP, IN_KERNEL)


@only_if(not XDP_READS_STAMPS)
def case_required_stamps_that_xdp_cannot_read_go_by_the_sockets(bench):
    server = bench.serve_locked(ON_XDP, "timestamps.hardware=required", pulse=bench.plug_in().pps)
    expect_in("before Linux 6.3", server.status()["interfaces"][0]["reason"])
    return expect_hardware_arrivals(server, bench.client(ON_CARD), "socket")


@only_if(not XDP_READS_STAMPS)
def case_old_kernel_in_workers(bench):
    server, client = serve_on_card(bench)
    expect_in("XDP cannot read hardware timestamps before Linux 6.3", server.log())
    return expect_software_stamps(server, client, "xdp")


@only_if(not XDP_READS_STAMPS)
def case_old_kernel_in_kernel(bench):
    return expect_software_stamps(*serve_on_card(bench, IN_KERNEL), "kernel")


def case_interleaved_departures(bench):
    return expect_hardware_departures(*serve_on_card(bench))


def case_huge_pages(bench):
    pool = Path("/sys/kernel/mm/hugepages/hugepages-2048kB")
    (pool / "nr_hugepages").write_text("2")
    expect_equal((pool / "free_hugepages").read_text(), "2\n", "the reserved huge pages")
    server, client = serve_on_card(bench, "xdp.huge_pages=true")
    expect_equal((pool / "free_hugepages").read_text(), "0\n", "the free huge pages")
    with server.counting(paths={"xdp": 10}):
        return client.expect_right_time(10)


def case_vlan(bench):
    bench.plug_in()
    network.add_vlan()
    server, client = bench.serve_locked(ON_XDP), bench.client(ON_VLAN)
    with server.counting(paths={"xdp": 10}):
        figures = client.expect_right_time(10)
    expect_equal(server.health(), 200, "/healthz")
    return figures
