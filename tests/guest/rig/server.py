"""A running `tockd serve`, seen through its monitoring port."""

import json
import re
import socket
import time
from contextlib import contextmanager
from pathlib import Path

from .checks import expect, expect_equal, wait_for
from .processes import Daemon, cache_mapped_files

# The timecode alone gives tenths of a second.
PULSE_GRADE = 100e-6


class Server(Daemon):
    def __init__(self, folder, source, settings):
        flags = [word for setting in settings for word in ("--set", setting)]
        super().__init__(folder, "tockd", "serve", "--source", source, "--state-dir", f"{folder}/state", *flags)
        self.last_status = None

    def wait_until_listening(self):
        def is_listening():
            expect(self.process.poll() is None, "the server has ended")
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", 9123)) == 0

        wait_for("the monitoring port", is_listening)
        cache_mapped_files(self.process.pid)

    def get(self, path):
        with socket.create_connection((b"127.0.0.1", 9123), timeout=10) as connection:
            connection.sendall(f"GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n".encode())
            head, _, body = connection.makefile("rb").read().partition(b"\r\n\r\n")
        return int(head.split()[1]), body.decode()

    def health(self):
        return self.get("/healthz")[0]

    def status(self):
        self.last_status = json.loads(self.get("/status.json")[1])
        return self.last_status

    def clock(self):
        return self.status()["clock"]

    def alarms(self):
        return {alarm["kind"]: alarm["text"] for alarm in self.status()["alarms"]}

    def peak_megabytes(self):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024 / 1e6

    def wait_for_lock(self, bound=PULSE_GRADE):
        def locked():
            clock = self.clock()
            return clock["state"] == "locked" and clock["bound"] < bound and clock

        return wait_for(f"a lock within {bound} s", locked, deadline=60)

    def _settled_traffic(self):
        # A reply is counted after it is sent, and the client can get the only CPU in between.
        time.sleep(0.2)
        return self.status()["traffic"]

    @contextmanager
    def counting(self, **wanted):
        """Meanwhile, each named group of counters must grow by just so much."""
        before = self._settled_traffic()
        yield
        after = self._settled_traffic()
        for group, counts in wanted.items():
            grown = {name: count - before[group].get(name, 0) for name, count in after[group].items()}
            expect_equal({name: count for name, count in grown.items() if count}, counts, group)
