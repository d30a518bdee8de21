"""Other programs, in the foreground and the background."""

import itertools
import re
import subprocess
from pathlib import Path

from .checks import expect

_cached = set()
_log_numbers = itertools.count()


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False, **options)
    expect(result.returncode == 0, f"{command} failed: {result.stdout}{result.stderr}")
    return result.stdout


def refusal_of(*command):
    """What a command prints that must fail."""
    result = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    expect(result.returncode != 0, f"{command} succeeded: {result.stdout}{result.stderr}")
    return result.stdout + result.stderr


def cache_mapped_files(pid):
    """The guest's time races on while it waits for the host's disk, which must not happen in mid-reply."""
    for path in set(re.findall(r" (/(?:usr|binaries|peers)/\S+)", Path(f"/proc/{pid}/maps").read_text())) - _cached:
        Path(path).read_bytes()
        _cached.add(path)


class Daemon:
    def __init__(self, folder, *command):
        self.name = command[0]
        self.log_path = Path(folder, f"{self.name}-{next(_log_numbers)}.log")
        with self.log_path.open("w") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, stdin=subprocess.DEVNULL)

    def log(self):
        return self.log_path.read_text(errors="replace")

    def stop(self):
        self.process.terminate()
        try:
            return self.process.wait(10)
        except subprocess.TimeoutExpired:
            self.process.kill()
            return self.process.wait()
