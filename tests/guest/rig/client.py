"""An NTP client that shares no code with the server, and judges replies by true time."""

import os
import struct
import time
from collections import namedtuple

from . import network
from .checks import expect, expect_equal, micros
from .clocks import NANOS, raw
from .leap_file import NTP_TO_UNIX

PACKET = struct.Struct("!BB2xII4x8xQQQ")
VERSION_4_CLIENT = 0x23
# Under the server's rate limit.
SPACING = 0.07
# For a reply's stamps, beyond the round trip that must hold them.
TOLERANCE = 20e-6
# For a stamp that the card took. Its software stamps are at least 200 us off.
CARD_TOLERANCE = 10e-6
# A slower round trip would prove little about the time.
LONGEST_TRIP = 2e-3

# `sent` and `returned` are nanoseconds of true time; the other stamps are as on the wire.
Reply = namedtuple("Reply", "leap stratum bound origin receive transmit sent returned")


def seconds_after(stamp, nanos):
    return ((stamp * NANOS >> 32) - NTP_TO_UNIX * NANOS - nanos) / NANOS


class Client:
    port = 123

    def __init__(self, hardware, server):
        self.hardware = hardware
        self.socket = network.client_socket(server)
        self.socket.settimeout(1)
        self.socket.connect((server, self.port))

    def exchange(self, request):
        self.socket.send(request)
        return self.socket.recv(1024)

    def ask(self, origin=0, receive=0):
        """Nothing if the server stays silent."""
        time.sleep(SPACING)
        nonce = int.from_bytes(os.urandom(8), "big")
        request = PACKET.pack(VERSION_4_CLIENT, 0, 0, 0, origin, receive, nonce)
        sent = raw()
        try:
            packet = self.exchange(request)
        except TimeoutError:
            return None
        returned = raw()
        flags, stratum, delay, dispersion, *stamps = PACKET.unpack(packet)
        expect(stamps[0] in (nonce, receive or nonce), "the reply is to another request")
        epoch = self.hardware.epoch
        return Reply(flags >> 6, stratum, (delay / 2 + dispersion) / 65536, *stamps, sent + epoch, returned + epoch)

    def timely_reply(self, tolerance=TOLERANCE):
        """A synchronised reply whose stamps both lie within its round trip."""
        reply = self.ask()
        expect(reply, "no reply")
        expect(reply.leap != 3 and 1 <= reply.stratum <= 15, f"not synchronised: {reply}")
        outward, back = seconds_after(reply.receive, reply.sent), -seconds_after(reply.transmit, reply.returned)
        expect(reply.receive < reply.transmit, f"it left before it arrived: {reply}")
        expect(min(outward, back) > -tolerance, f"wrong time: {micros(outward)} out and {micros(back)} back")
        return reply

    def expect_right_time(self, count=10, tolerance=TOLERANCE):
        replies = [self.timely_reply(tolerance) for _ in range(count)]
        best = min(replies, key=lambda reply: reply.returned - reply.sent)
        trip = (best.returned - best.sent) / NANOS
        expect(trip < LONGEST_TRIP, f"the quickest round trip took {micros(trip)}")
        offset = (seconds_after(best.receive, best.sent) + seconds_after(best.transmit, best.returned)) / 2
        return f"offset {micros(offset)} in a round trip of {micros(trip)}"

    def expect_true_arrivals(self, count=10, later=0):
        """Each receive stamp must be `later` than the instant at which the request began to reach the card."""
        errors = [
            seconds_after(self.timely_reply().receive, self.hardware.last_arrival()) - later for _ in range(count)
        ]
        return _expect_exact("arrivals", errors)

    def expect_true_departures(self, count=10, later=0):
        """Each interleaved reply must carry the instant at which the one before really left the card."""
        errors, reply = [], self.timely_reply()
        for turn in range(count + 1):
            left, mark = self.hardware.last_departure(), turn + 1
            reply = self.ask(origin=reply.receive, receive=mark)
            expect(reply, "no reply")
            # The first such request only tells the server to keep departures.
            if turn > 0:
                expect_equal(reply.origin, mark, "an interleaved reply's origin")
                errors.append(seconds_after(reply.transmit, left) - later)
        return _expect_exact("departures", errors)


class PtpClient(Client):
    """Sends NTP over PTP, as if a switch had held each request for `residence` nanoseconds."""

    port = 319
    residence = 5000
    last_correction = None

    def exchange(self, request):
        request += struct.pack("!HH24x", 0x010A, 28)
        tlv = struct.pack("!HH", 3, 8 + len(request)) + bytes.fromhex("00005e0000010000")
        header = struct.pack("!BBHBxHq28x", 1, 2, 56 + len(request), 123, 0x400, self.residence << 16)
        reply = super().exchange(header + tlv + request)[56:]
        self.last_correction = struct.unpack("!4xq16x", reply[PACKET.size :])[0] / 2**32
        return reply[: PACKET.size]


def _expect_exact(what, errors):
    worst = max(map(abs, errors))
    expect(worst < CARD_TOLERANCE, f"{what} are off by {[micros(error) for error in errors]}")
    return f"{what} within {micros(worst)}"
