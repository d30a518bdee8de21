"""A server on a real driver, and a client on an e1000e in a network namespace of its own."""

import os
import re
import socket
import struct
import subprocess
import tempfile
import threading
from contextlib import ExitStack
from pathlib import Path

from . import network
from .checks import expect, expect_equal, wait_for
from .processes import Daemon, run
from .server import Server

SERVER, SERVER_V6 = "192.0.2.1", "2001:db8::1"
CLIENT, CLIENT_V6 = "192.0.2.2", "2001:db8::2"
IGB, VIRTIO, PLAIN_VIRTIO, CLIENT_NIC = "igb0", "virtio0", "virtio1", "client0"
ON_CLIENT = ("ip", "netns", "exec", network.CLIENT)
VIRTIO_F_ACCESS_PLATFORM = 33
# More than any ring holds, so that every buffer is used again.
TRANSFER_BYTES = 4 << 20
FULL_SIZE_PAYLOAD = 1472


def _name_for(folder):
    driver = (folder / "device/driver").resolve().name
    if driver == "virtio_net":
        return VIRTIO if (folder / "device/features").read_text()[VIRTIO_F_ACCESS_PLATFORM] == "1" else PLAIN_VIRTIO
    return {"igb": IGB, "e1000e": CLIENT_NIC}[driver]


def prepare():
    run("ip", "link", "set", "lo", "up")
    run("ip", "netns", "add", network.CLIENT)
    for folder in list(Path("/sys/class/net").glob("eth*")):
        name = _name_for(folder)
        run("ip", "link", "set", folder.name, "name", name)
        Path(f"/proc/sys/net/ipv6/conf/{name}/accept_dad").write_text("0")
    run("ip", "link", "set", CLIENT_NIC, "netns", network.CLIENT)
    # Strict reverse-path filtering stands in for a switch that keeps VLANs apart.
    run(*ON_CLIENT, "sh", "-c", "echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter")
    client_ip("link set lo up", f"link set {CLIENT_NIC} up", f"address add {CLIENT}/24 dev {CLIENT_NIC}")
    client_ip(f"address add {CLIENT_V6}/64 dev {CLIENT_NIC} nodad")


def ip(*commands):
    return run("ip", "-batch", "-", input="\n".join(commands))


def client_ip(*commands):
    return run("ip", "-netns", network.CLIENT, "-batch", "-", input="\n".join(commands))


def ethtool(*arguments):
    """Its status is 80 in some versions where a setting is already as asked."""
    result = subprocess.run(("ethtool", *map(str, arguments)), capture_output=True, text=True, check=False)
    expect(result.returncode in (0, 80), f"ethtool {arguments}: {result.stderr}")


def is_reachable(address=SERVER, payload=FULL_SIZE_PAYLOAD):
    ping = ("/busybox", "ping", "-c1", "-W1", f"-s{payload}", address)
    return subprocess.run((*ON_CLIENT, *ping), capture_output=True, check=False).returncode == 0


def answered(address=SERVER, count=24):
    """How many requests get the time. Each has a port of its own, so they spread over the queues."""
    replies = 0
    for nonce in range(1, count + 1):
        with network.client_socket(address) as client:
            client.settimeout(2)
            client.sendto(struct.pack("!B39xQ", 0x23, nonce), (address, 123))
            try:
                flags, origin = struct.unpack("!B23xQ16x", client.recv(1024))
            except TimeoutError:
                continue
            replies += flags == 0x24 and origin == nonce
    return replies


class Transfer:
    """A bulk TCP transfer to the server's host and back, in the background."""

    def __init__(self):
        self._data = os.urandom(TRANSFER_BYTES)
        self._returned = b""
        self._listener = socket.create_server((SERVER, 0))
        self._client = network.client_socket(SERVER, socket.SOCK_STREAM)
        self._threads = [threading.Thread(target=end, daemon=True) for end in (self._echo, self._send)]
        for thread in self._threads:
            thread.start()

    def _echo(self):
        with self._listener, self._listener.accept()[0] as connection:
            connection.sendall(connection.makefile("rb").read(TRANSFER_BYTES))

    def _send(self):
        with self._client:
            self._client.connect(self._listener.getsockname())
            self._client.sendall(self._data)
            self._returned = self._client.makefile("rb").read(TRANSFER_BYTES)

    def expect_to_complete(self):
        self._threads[1].join(90)
        expect_equal(len(self._returned), TRANSFER_BYTES, "the bytes that came back")
        expect(self._returned == self._data, "the data was damaged")


class DriverBench(ExitStack):
    """Everything that one case sets up, which is taken down again when it ends."""

    def __init__(self):
        super().__init__()
        self.folder = tempfile.mkdtemp()
        os.chmod(self.folder, 0o777)
        self.daemons = []

    def plug_in(self, nic, queues=None):
        self.callback(ip, f"link set {nic} down mtu 1500", f"address flush dev {nic}")
        if queues:
            ethtool("-L", nic, "combined", queues)
        ip(f"link set {nic} up", f"address add {SERVER}/24 dev {nic}", f"address add {SERVER_V6}/64 dev {nic}")
        client_ip(f"neighbour flush dev {CLIENT_NIC}")
        wait_for("the link", is_reachable)

    def start(self, *command):
        daemon = Daemon(self.folder, *command)
        self.daemons.append(daemon)
        self.callback(daemon.stop)
        return daemon

    def receiver(self, ahead):
        """Gives the source that reads a simulated receiver, which is `ahead` of the guest's clock."""
        simulator = self.start("tockd-sim", f"--offset={ahead}", "--pps", f"{self.folder}/pps.sock")
        return wait_for("the simulator", lambda: re.search(r"gps:\S+", simulator.log()))[0]

    def serve(self, nic, *settings, source="local", address=SERVER):
        common = (f"interface={nic}", "limit.enabled=false", "clock.leap_file=")
        server = Server(self.folder, source, [*common, *settings])
        self.daemons.append(server)
        self.callback(lambda: expect_equal(server.stop(), 0, "the server's exit status"))
        server.wait_until_listening()
        wait_for("health", lambda: server.health() == 200, deadline=90)
        # Attaching a program resets igb, whose link then takes a moment.
        wait_for("full-size frames to reach the host", lambda: is_reachable(address))
        return server

    def check(self, nic, *settings):
        flags = [word for setting in settings for word in ("--set", setting)]
        return run("tockd", "check", "--source", "local", "--interface", nic, "--state-dir", self.folder, *flags)

    def chrony_offset(self, address):
        """How far real chrony finds the server ahead of the guest's clock. It sets nothing."""
        directives = (f"server {address} iburst minpoll -1 maxpoll -1", f"pidfile {self.folder}/chrony.pid")
        command = (*ON_CLIENT, "chronyd", "-Q", "-u", "root", "-t", "50", *directives)
        log = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False).stderr
        found = re.search(r"clock wrong by (\S+) seconds", log)
        expect(found, f"chrony got no time: {log}")
        return float(found[1])

    def logs(self):
        servers = [daemon for daemon in self.daemons if isinstance(daemon, Server) and daemon.last_status]
        statuses = [f"--- last status\n{server.last_status['interfaces']}\n" for server in servers[-1:]]
        return "".join([f"--- {daemon.name}\n{daemon.log()[-4000:]}" for daemon in self.daemons[-3:]] + statuses)
