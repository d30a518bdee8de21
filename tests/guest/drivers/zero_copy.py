"""A receiver's time through AF_XDP in zero copy, while the host keeps its own traffic."""

import json
import signal
import time
from contextlib import ExitStack

from rig.checks import expect, expect_equal, expect_in, wait_for
from rig.driver_bench import (
    CLIENT_NIC,
    IGB,
    ON_CLIENT,
    SERVER,
    SERVER_V6,
    VIRTIO,
    Transfer,
    answered,
    ethtool,
    ip,
    is_reachable,
)
from rig.processes import run

A_DAY = 86400.3
# An emulated guest's timing means little below this, and any wrong second or day is far above it.
TOLERANCE = 0.1
# With more than half of its eight queues, igb pairs its interrupts on every kernel.
PAIRED_QUEUES = 5


def interface_of(server):
    return server.status()["interfaces"][0]


def expect_zero_copy_to_have_answered_all(server):
    status = server.status()
    expect_equal(status["interfaces"][0]["mode"], "zero copy", "the mode")
    expect_equal(status["traffic"]["paths"]["socket"], 0, "the sockets' replies")
    expect(status["traffic"]["paths"]["xdp"] > 0, "AF_XDP answered nothing")
    expect("alarm" not in server.log(), "an alarm was raised")


def plug_in_on_one_queue(bench, nic):
    """The requests and the host's traffic must share a queue, and so our frames."""
    if nic == IGB:
        bench.plug_in(IGB, PAIRED_QUEUES)
        ethtool("-X", IGB, "equal", 1)
        bench.callback(ethtool, "-X", IGB, "default")
    else:
        bench.plug_in(nic)


def expect_time_beside_a_transfer(bench, nic):
    plug_in_on_one_queue(bench, nic)
    server = bench.serve(nic, source=bench.receiver(A_DAY))
    errors = []
    for address in (SERVER, SERVER_V6):
        transfer = Transfer()
        errors.append(bench.chrony_offset(address) - A_DAY)
        transfer.expect_to_complete()
    expect(max(map(abs, errors)) < TOLERANCE, f"chrony's time is off by {errors} s")
    expect_zero_copy_to_have_answered_all(server)
    megabytes = server.peak_megabytes()
    expect(megabytes < 64 + 10 * (interface_of(server)["queues"] - 1), f"it took {megabytes} MB")
    return f"off by {errors[0] * 1e3:.1f} ms on IPv4 and {errors[1] * 1e3:.1f} ms on IPv6, in {megabytes:.0f} MB"


def case_chrony_gets_the_receivers_time_on_igb(bench):
    return expect_time_beside_a_transfer(bench, IGB)


def case_chrony_gets_the_receivers_time_on_virtio(bench):
    return expect_time_beside_a_transfer(bench, VIRTIO)


def expect_to_spare_the_host_while_stopped(bench, nic):
    server = bench.serve(nic)
    with ExitStack() as stopped:
        server.process.send_signal(signal.SIGSTOP)
        stopped.callback(server.process.send_signal, signal.SIGCONT)
        # The first flood is more than the pool holds, and the second goes on beside the transfer.
        bench.start(*ON_CLIENT, "tockd-load", SERVER, "--rate", "4000", "--duration", "3").process.wait(60)
        flood = bench.start(*ON_CLIENT, "tockd-load", SERVER, "--rate", "300", "--duration", "100")
        Transfer().expect_to_complete()
        expect(flood.process.poll() is None, "the flood ended before the transfer")
        flood.stop()
    dropped = wait_for("the drops to be counted", lambda: interface_of(server)["dropped"])
    wait_for("the backlog to clear", lambda: answered(count=1))
    expect_equal(answered(), 24, "the replies afterwards")
    expect_zero_copy_to_have_answered_all(server)
    return f"{dropped} requests dropped and counted"


def case_stopped_workers_under_a_flood_spare_the_host_on_igb(bench):
    plug_in_on_one_queue(bench, IGB)
    return expect_to_spare_the_host_while_stopped(bench, IGB)


def case_stopped_workers_under_a_flood_spare_the_host_on_virtio(bench):
    plug_in_on_one_queue(bench, VIRTIO)
    return expect_to_spare_the_host_while_stopped(bench, VIRTIO)


def case_stopped_workers_spare_the_host_with_the_largest_ring(bench):
    ethtool("-G", IGB, "rx", 4096)
    bench.callback(ethtool, "-G", IGB, "rx", 256)
    plug_in_on_one_queue(bench, IGB)
    return expect_to_spare_the_host_while_stopped(bench, IGB)


def case_virtio_answers_with_busy_polling_and_in_the_kernel(bench):
    bench.plug_in(VIRTIO)
    for setting, path, mode in (
        ("workers.busy_poll=true", "xdp", "zero copy"),
        ("xdp.answer_in_kernel=true", "kernel", "copy"),
    ):
        server = bench.serve(VIRTIO, setting)
        expect_equal(answered(), 24, f"the replies with {setting}")
        expect(server.status()["traffic"]["paths"][path] > 0, f"no reply by the {path} path")
        expect_equal((interface_of(server)["mode"], server.alarms()), (mode, {}), "the mode and alarms")
        server.stop()


def case_a_bounced_link_recovers(bench):
    for nic in (IGB, VIRTIO):
        with ExitStack() as plugged:
            plugged.callback(ip, f"link set {nic} down", f"address flush dev {nic}")
            bench.plug_in(nic, PAIRED_QUEUES if nic == IGB else None)
            server = bench.serve(nic)
            ip(f"link set {nic} down")
            time.sleep(2)
            ip(f"link set {nic} up")
            wait_for("the host", is_reachable)
            # Long enough for a false alarm.
            time.sleep(3)
            expect_equal(answered(), 24, f"{nic}'s replies")
            expect_zero_copy_to_have_answered_all(server)
            server.stop()


def case_the_generator_runs_in_zero_copy(bench):
    """The roles are turned round: the server is on the e1000e, and the generator on each driver."""
    server = ("tockd", "serve", "--source", "local", "--state-dir", bench.folder, "--set", "limit.enabled=false")
    daemon = bench.start(*ON_CLIENT, *server, "--interface", CLIENT_NIC)
    wait_for("the server", lambda: "serving NTP" in daemon.log())
    expect_in("generic mode on 1 queue: its driver, e1000e, offers no native XDP", daemon.log())
    for nic in (IGB, VIRTIO):
        bench.plug_in(nic, PAIRED_QUEUES if nic == IGB else None)
        flags = ("--interface", nic, "--zero-copy", "on", "--rate", "50", "--duration", "3", "--json")
        result = json.loads(run("tockd-load", "192.0.2.2", *flags))
        expect(result["replies"] >= 0.95 * result["sent"] > 100, f"on {nic}: {result['replies']} of {result['sent']}")
        ip(f"link set {nic} down", f"address flush dev {nic}")
