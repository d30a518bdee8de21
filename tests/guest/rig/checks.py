"""Assertions, and waiting for them to hold. Times are the guest's, in seconds."""

import os
import time

KERNEL = tuple(map(int, os.uname().release.split(".")[:2]))
XDP_READS_STAMPS = KERNEL >= (6, 3)


def expect(condition, complaint):
    if not condition:
        raise AssertionError(complaint)


def expect_equal(found, wanted, what):
    expect(found == wanted, f"{what}: {found!r}, not {wanted!r}")


def expect_in(text, whole):
    expect(text in whole, f"{text!r} is not in {whole!r}")


def wait_for(what, condition, deadline=40):
    end = time.monotonic() + deadline
    while not (result := condition()):
        expect(time.monotonic() < end, f"waited {deadline} s for {what}")
        time.sleep(0.5)
    return result


def only_if(condition):
    def mark(case):
        case.applies = condition
        return case

    return mark


def micros(seconds):
    return f"{seconds * 1e6:.1f} us"
