"""The guest's clocks, as another program sees and moves them."""

import ctypes
import os
import time

NANOS = 10**9
ADJ_FREQUENCY, ADJ_MAXERROR, ADJ_STATUS, ADJ_TAI, ADJ_SETOFFSET = 0x2, 0x4, 0x10, 0x80, 0x100
ADJ_NANO, ADJ_TICK = 0x2000, 0x4000
STA_INS, STA_DEL, STA_UNSYNC = 0x10, 0x20, 0x40
USUAL_TICK = 10_000

libc = ctypes.CDLL(None, use_errno=True)


class Timex(ctypes.Structure):
    _fields_ = (
        ("modes", ctypes.c_uint),
        *((name, ctypes.c_long) for name in ("offset", "freq", "maxerror", "esterror")),
        ("status", ctypes.c_int),
        *((name, ctypes.c_long) for name in ("constant", "precision", "tolerance", "seconds", "nanos", "tick")),
        ("pps_fields", ctypes.c_long * 8),
        ("tai", ctypes.c_int),
        ("padding", ctypes.c_int * 11),
    )


def raw():
    return time.clock_gettime_ns(time.CLOCK_MONOTONIC_RAW)


def adjust(clock=time.CLOCK_REALTIME, **fields):
    """With no fields, this only reads the kernel's."""
    timex = Timex(**fields)
    if libc.clock_adjtime(clock, ctypes.byref(timex)) < 0:
        raise OSError(ctypes.get_errno(), "clock_adjtime failed")
    return timex


def step(seconds, clock=time.CLOCK_REALTIME):
    whole, nanos = divmod(round(seconds * NANOS), NANOS)
    adjust(clock, modes=ADJ_SETOFFSET | ADJ_NANO, seconds=whole, nanos=nanos)


def slew(ppm):
    ticks, rest = divmod(ppm, 100)
    adjust(modes=ADJ_TICK | ADJ_FREQUENCY, tick=USUAL_TICK + ticks, freq=rest << 16)


def reset(unix):
    """Leaves the system clock at this time, unsynchronised and unsteered."""
    slew(0)
    adjust(modes=ADJ_STATUS | ADJ_TAI, status=STA_UNSYNC, constant=0)
    time.clock_settime(time.CLOCK_REALTIME, unix)


def ahead_of_raw(clock=time.CLOCK_REALTIME):
    """In nanoseconds, by the quickest of several readings."""
    readings = [(raw(), time.clock_gettime_ns(clock), raw()) for _ in range(8)]
    before, reading, after = min(readings, key=lambda times: times[2] - times[0])
    return reading - (before + after) // 2


def open_ptp_clock(path):
    """The descriptor, and the clock ID that stands for it."""
    descriptor = os.open(path, os.O_RDWR)
    return descriptor, ~descriptor << 3 | 3
