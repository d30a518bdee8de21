"""Links between the server's network namespace and the client's."""

import os
import socket
from pathlib import Path

from .checks import expect, wait_for
from .clocks import libc
from .processes import run

LOOPBACK, ON_CARD, ON_VLAN, ON_E1000E = "127.0.0.1", "192.0.2.1", "198.51.100.1", "203.0.113.1"
CARD, VLAN, E1000E = "card0", "card0.7", "eth0"
CLIENT = "client"
CLONE_NEWNET = 0x40000000


def prepare():
    # The card remembers only its last frame, so the links must carry no chatter.
    quieten = "echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6"
    run("sh", "-c", quieten)
    _ip("link set lo up", f"netns add {CLIENT}")
    run("ip", "netns", "exec", CLIENT, "sh", "-c", quieten)
    _connect(E1000E, "eth1", ON_E1000E)


def connect_card():
    _connect(CARD, "wire0", ON_CARD)


def add_vlan():
    add = "link add link {0} name {0}.7 up type vlan id 7".format
    _ip(add(CARD), f"address add {ON_VLAN}/24 dev {VLAN}")
    _client_ip(add("wire0"), f"address add {_client_of(ON_VLAN)}/24 dev wire0.7")


def wait_for_e1000e():
    wait_for("the link", lambda: Path("/sys/class/net", E1000E, "operstate").read_text() == "up\n")
    wait_for("the far end's link", lambda: "state UP" in _client_ip("link show eth1"))


def client_socket(server, kind=socket.SOCK_DGRAM):
    """A socket stays in the namespace where it was made."""
    home = "/proc/1/ns/net"
    _enter(home if server == LOOPBACK else f"/run/netns/{CLIENT}")
    try:
        return socket.socket(socket.AF_INET, kind)
    finally:
        _enter(home)


def _connect(near, far, server):
    client, near_mac, far_mac = _client_of(server), "02:00:00:00:00:01", "02:00:00:00:00:02"

    def configure(name, mac, address, peer, peer_mac):
        return (
            f"link set {name} address {mac} up",
            f"address add {address}/24 dev {name}",
            f"neighbour add {peer} lladdr {peer_mac} dev {name} nud permanent",
        )

    _ip(f"link set {far} netns {CLIENT}", *configure(near, near_mac, server, client, far_mac))
    _client_ip(*configure(far, far_mac, client, server, near_mac))


def _client_of(server):
    return server.removesuffix(".1") + ".2"


def _ip(*commands):
    return run("ip", "-batch", "-", input="\n".join(commands))


def _client_ip(*commands):
    return run("ip", "-netns", CLIENT, "-batch", "-", input="\n".join(commands))


def _enter(namespace):
    descriptor = os.open(namespace, os.O_RDONLY)
    expect(libc.setns(descriptor, CLONE_NEWNET) == 0, f"cannot enter {namespace}")
    os.close(descriptor)
