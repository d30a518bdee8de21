"""Everything that one case sets up, which is taken down again when it ends."""

import os
import tempfile
from contextlib import ExitStack
from pathlib import Path

from . import clocks, leap_file, network
from .checks import expect_equal, wait_for
from .client import Client
from .hardware import PARAMETERS, PULSE_WIDTH, SERIAL_PORT, Hardware
from .processes import Daemon, cache_mapped_files
from .server import Server


class Bench(ExitStack):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.mkdtemp()
        os.chmod(self.folder, 0o777)
        self.daemons = []
        self.hardware = None

    def plug_in(self, ahead=2.3, cross_stamps="extended", date=leap_file.ORDINARY_DAY, pin="igc", width=PULSE_WIDTH):
        """By default the system clock is wrong, so that serving it cannot pass for the right time."""
        clocks.reset(date)
        self.hardware = Hardware(ahead, cross_stamps, pin, width)
        self.callback(self.hardware.remove)
        network.connect_card()
        return self.hardware

    def start(self, *command):
        daemon = Daemon(self.folder, *command)
        self.daemons.append(daemon)
        self.callback(daemon.stop)
        return daemon

    def timecode(self):
        """A pty that gives true time in NMEA."""
        link, offset = f"{self.folder}/gps", -self.hardware.system_clock_error()
        simulator = self.start("tockd-sim", "--link", link, "--free-running", f"--offset={offset:.6f}")
        wait_for("the simulator's pty", lambda: os.path.exists(link))
        cache_mapped_files(simulator.process.pid)
        return link

    def serial_timecode(self):
        """The same on a real serial port, whose carrier line has the pulse."""
        self.start("dd", f"if={self.timecode()}", f"of={PARAMETERS}/serial_input", "bs=1024", "status=none")
        return SERIAL_PORT

    def serve(self, source, *settings):
        leaps = Path(self.folder, "leap-seconds.list")
        leaps.write_text(leap_file.text())
        server = Server(self.folder, source, [f"clock.leap_file={leaps}", *settings])
        self.daemons.append(server)
        self.callback(lambda: expect_equal(server.stop(), 0, "the server's exit status"))
        server.wait_until_listening()
        return server

    def serve_locked(self, *settings, pulse=None):
        """A server that has locked to the pulse, by default on the clock's pin."""
        server = self.serve(f"gps:{self.timecode()},pps={pulse or self.hardware.pin}", *settings)
        server.wait_for_lock()
        return server

    def client(self, server=network.LOOPBACK, kind=Client):
        client = kind(self.hardware, server)
        self.callback(client.socket.close)
        return client

    def logs(self):
        logs = [f"--- {daemon.name}\n{daemon.log()[-4000:]}" for daemon in self.daemons]
        statuses = [f"--- last status\n{daemon.last_status}\n" for daemon in self.daemons if isinstance(daemon, Server)]
        return "".join(logs + statuses)
