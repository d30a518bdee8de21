"""The test module's devices, and the true time that its pulses mark."""

import fcntl
import os
import socket
import struct
from array import array
from pathlib import Path

from . import clocks
from .processes import run

MODULE = "fake_hardware"
PARAMETERS = Path("/sys/module", MODULE, "parameters")
SERIAL_PORT = "/dev/ttyS1"
CHANNELS = 2
PULSE_PIN = 1
PULSE_WIDTH = 0.1
SIOCSHWTSTAMP, SIOCGHWTSTAMP = 0x89B0, 0x89B1
TIOCVHANGUP = 0x5437
TX_ON, TX_ONE_STEP = 1, 2
FILTER_ALL, FILTER_PTP_EVENTS = 1, 12


class Hardware:
    def __init__(self, ahead, cross_stamps, pin_driver, width):
        """True time starts `ahead` seconds from the system's, and then follows the raw oscillator."""
        self.epoch = clocks.ahead_of_raw() + round(ahead * clocks.NANOS)
        self.width = width
        parameters = [f"epoch={self.epoch}", f"cross_stamps={cross_stamps}", f"pin_driver={pin_driver}"]
        run("/busybox", "insmod", f"/{MODULE}.ko", *parameters, f"width={round(width * clocks.NANOS)}")
        self.pps = _device("pps", "name")
        self.ptp = _device("ptp", "clock_name")
        self.pin = f"{self.ptp}@{PULSE_PIN}"
        self._descriptor, self.ptp_clock = clocks.open_ptp_clock(self.ptp)

    def remove(self):
        os.close(self._descriptor)
        run("/busybox", "rmmod", MODULE)

    def system_clock_error(self):
        return (clocks.ahead_of_raw() - self.epoch) / clocks.NANOS

    def last_arrival(self):
        """In nanoseconds of true time."""
        return int((PARAMETERS / "last_arrival").read_text()) + self.epoch

    def last_departure(self):
        return int((PARAMETERS / "last_departure").read_text()) + self.epoch

    def lose_stamps(self, loses):
        (PARAMETERS / "loses_stamps").write_text(str(int(loses)))

    def stamp_only_ptp(self):
        (PARAMETERS / "stamps_only_ptp").write_text("1")

    def set_speed(self, megabits):
        (PARAMETERS / "speed").write_text(str(megabits))

    def programmings(self):
        return int((PARAMETERS / "programmings").read_text())

    def lost_pulses(self):
        return int((PARAMETERS / "lost_pulses").read_text())

    def switch_pins_off(self):
        """As a reset of the card does."""
        for channel in range(CHANNELS):
            Path("/sys/class/ptp", Path(self.ptp).name, "extts_enable").write_text(f"{channel} 0")

    def hang_up_serial_port(self):
        """As unplugging an adapter does."""
        descriptor = os.open(SERIAL_PORT, os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
        fcntl.ioctl(descriptor, TIOCVHANGUP)
        os.close(descriptor)

    def stamping(self):
        """The card's transmit setting and receive filter."""
        return _stamping_ioctl(SIOCGHWTSTAMP, 0, 0)

    def set_stamping(self, transmit, receive):
        _stamping_ioctl(SIOCSHWTSTAMP, transmit, receive)


def _device(kind, attribute):
    (entry,) = (path for path in Path("/sys/class", kind).glob(f"*/{attribute}") if path.read_text().strip() == MODULE)
    return f"/dev/{entry.parent.name}"


def _stamping_ioctl(command, transmit, receive):
    setting = array("i", [0, transmit, receive])
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
        fcntl.ioctl(handle, command, struct.pack("16sP16x", b"card0", setting.buffer_info()[0]))
    return tuple(setting[1:])
