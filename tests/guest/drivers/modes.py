"""The mode that each device gets, and that the log, `status` and `check` agree on why."""

import time

from rig.checks import KERNEL, expect, expect_equal, expect_in, only_if, wait_for
from rig.driver_bench import (
    CLIENT_NIC,
    IGB,
    PLAIN_VIRTIO,
    VIRTIO,
    answered,
    client_ip,
    ethtool,
    ip,
    is_reachable,
)

from .zero_copy import PAIRED_QUEUES, interface_of

IGB_QUEUES = 8
WAKES_BOTH_INTERRUPTS = KERNEL >= (7, 3)
BUSY, IN_KERNEL = "workers.busy_poll=true", "xdp.answer_in_kernel=true"


def expect_fall_back(bench, nic, mode, reason, *settings, address="192.0.2.1"):
    findings = bench.check(nic, *settings)
    server = bench.serve(nic, *settings, address=address)
    interface = interface_of(server)
    expect_equal(interface["mode"], mode, "the mode")
    expect_in(reason, interface["reason"])
    (line,) = (line for line in server.log().splitlines() if interface["reason"] in line)
    expect_in(line.removeprefix("warning: "), findings)
    expect_equal(answered(address), 24, "the replies")
    return server


def case_igb_with_each_number_of_queues(bench):
    modes = []
    for queues in range(1, IGB_QUEUES + 1):
        bench.plug_in(IGB, queues)
        mode = "zero copy" if queues >= PAIRED_QUEUES or WAKES_BOTH_INTERRUPTS else "copy"
        # Each start resets the NIC, which is slow. Either pair has each setting both on and off.
        for settings in ((), (BUSY, IN_KERNEL)) if queues % 2 else ((BUSY,), (IN_KERNEL,)):
            what = f"with {queues} queues and {settings}"
            server = bench.serve(IGB, *settings)
            expect_equal(answered(), 24, f"the replies {what}")
            expect(is_reachable(), f"the host is deaf {what}")
            status = server.status()
            interface, paths = status["interfaces"][0], status["traffic"]["paths"]
            expect_equal((interface["mode"], interface["queues"], status["alarms"]), (mode, queues, []), what)
            expect_equal(paths["socket"], 0, f"the sockets' replies {what}")
            expect(paths["kernel" if IN_KERNEL in settings else "xdp"] > 0, f"{paths} {what}")
            server.stop()
        ip(f"address flush dev {IGB}")
        modes.append(mode)
    return f"zero copy with {modes.count('zero copy')} of {IGB_QUEUES}"


@only_if(not WAKES_BOTH_INTERRUPTS)
def case_separate_interrupts_mean_copy_mode_until_more_queues_pair_them(bench):
    bench.plug_in(IGB, 2)
    server = expect_fall_back(bench, IGB, "copy", "separate receive and transmit interrupts")
    ethtool("-L", IGB, "combined", PAIRED_QUEUES)
    wait_for("zero copy", lambda: "zero copy mode on 5 queues" in server.log() and interface_of(server)["queues"] == 5)
    wait_for("the host", is_reachable)
    expect_equal(answered(), 24, "the replies")


@only_if(not WAKES_BOTH_INTERRUPTS)
def case_forced_zero_copy_on_separate_interrupts_leaves_the_host_reachable(bench):
    bench.plug_in(IGB, 2)
    server = bench.serve(IGB, "xdp.zero_copy=on", BUSY)
    expect_equal(answered(), 24, "the replies")
    # A new ring size makes the server bind again, to queues that are running.
    ethtool("-G", IGB, "rx", 512)
    bench.callback(ethtool, "-G", IGB, "rx", 256)
    time.sleep(4)
    wait_for("the host", is_reachable)
    expect_equal(answered(), 24, "the replies after a new bind")
    expect_equal((interface_of(server)["mode"], interface_of(server)["queues"]), ("zero copy", 2), "the mode")


def case_zero_copy_can_be_switched_off(bench):
    bench.plug_in(IGB, PAIRED_QUEUES)
    expect_fall_back(bench, IGB, "copy", "xdp.zero_copy is off", "xdp.zero_copy=off")


def case_an_ordinary_virtio_device_gets_copy_mode(bench):
    bench.plug_in(PLAIN_VIRTIO)
    expect_fall_back(bench, PLAIN_VIRTIO, "copy", "no iommu_platform")


def case_a_jumbo_mtu_means_generic_mode(bench):
    bench.plug_in(IGB, 2)
    ip(f"link set {IGB} mtu 9000")
    server = expect_fall_back(bench, IGB, "generic", "its MTU of 9000 is too large")
    ip(f"link set {IGB} mtu 1500")
    wait_for("native mode", lambda: interface_of(server)["mode"] != "generic" and interface_of(server)["queues"] == 2)
    wait_for("the host", is_reachable)
    expect_equal(answered(), 24, "the replies")


def case_an_mtu_that_is_raised_under_zero_copy_costs_the_host_no_jumbo_frames(bench):
    bench.plug_in(VIRTIO)
    server = bench.serve(VIRTIO)
    client_ip(f"link set {CLIENT_NIC} mtu 9000")
    bench.callback(client_ip, f"link set {CLIENT_NIC} mtu 1500")
    ip(f"link set {VIRTIO} mtu 9000")
    wait_for("generic mode", lambda: (interface_of(server)["mode"], interface_of(server)["queues"]) == ("generic", 1))
    wait_for("a jumbo frame to reach the host", lambda: is_reachable(payload=8000))
    expect_equal(answered(), 24, "the replies")


def case_a_bridge_over_a_vlan_is_left_to_the_sockets(bench):
    bench.plug_in(IGB, PAIRED_QUEUES)
    client_ip(f"link add link {CLIENT_NIC} name v10 up type vlan id 10", "address add 198.51.100.2/24 dev v10")
    bench.callback(client_ip, "link delete v10")
    ip("link add br0 up type bridge", f"link add link {IGB} name v10 master br0 up type vlan id 10")
    bench.callback(ip, "link delete v10", "link delete br0")
    ip("address add 198.51.100.1/24 dev br0")
    server = expect_fall_back(bench, IGB, "sockets", "strips its tags", address="198.51.100.1")
    # The advice must work, with no restart.
    ethtool("-K", IGB, "rxvlan", "off")
    bench.callback(ethtool, "-K", IGB, "rxvlan", "on")
    wait_for("zero copy", lambda: interface_of(server)["queues"] == PAIRED_QUEUES)
    expect_in("the sockets serve addresses on the bridge br0", interface_of(server)["reason"])
    wait_for("the host", is_reachable)
    with server.counting(paths={"xdp": 24, "socket": 24}):
        expect_equal((answered(), answered("198.51.100.1")), (24, 24), "the replies")
