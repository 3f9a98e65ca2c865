"""Machines as network namespaces, each with its own host name, joined only to each other."""

import contextlib
import os
import secrets
import signal
import subprocess
from pathlib import Path

from tests.support import program, unavailable, wait_until

NAMES = ("main", "a", "b", "c")
ADDRESSES = {name: f"10.91.0.{number}" for number, name in enumerate(NAMES, 1)}


class Network:
    def __init__(self, folder):
        if os.geteuid():
            unavailable("network namespaces need root")
        self.folder, self._ip, self._prefix = folder, program("ip"), f"nestgrad-{secrets.token_hex(3)}-"
        self._made, self._daemons = [], []

    def build(self):
        for name in NAMES:
            subprocess.run([self._ip, "netns", "add", self._prefix + name], check=True)
            self._made.append(name)
            self._ip_on(name, "link set lo up")
        self._ip_on("main", "link add eth0 type bridge")
        for name in NAMES[1:]:
            self._ip_on("main", f"link add to-{name} type veth peer name eth0 netns {self._prefix + name}")
            self._ip_on("main", f"link set to-{name} master eth0 up")
        for name in NAMES:
            self._ip_on(name, f"address add {ADDRESSES[name]}/24 dev eth0")
            self._ip_on(name, "link set eth0 up")
        (self.folder / "hosts").write_text(
            "127.0.0.1 localhost\n" + "".join(f"{address} {name}\n" for name, address in ADDRESSES.items())
        )

    def on(self, name, *command):
        """The command line that runs this command on that machine."""
        prepare = f'hostname {name} && mount --bind {self.folder}/hosts /etc/hosts && exec "$@"'
        inside = "netns", "exec", self._prefix + name, "unshare", "--uts", "sh", "-c", prepare, "sh"
        return [self._ip, *inside, *map(str, command)]

    def start(self, name, *command, **options):
        with (self.folder / f"{name}-{Path(command[0]).name}.log").open("w") as log:
            self._daemons.append(subprocess.Popen(self.on(name, *command), stdout=log, stderr=log, **options))

    def plug(self, name, plugged):
        self._ip_on("main", f"link set to-{name} {'up' if plugged else 'down'}")

    def pids(self, name):
        return list(
            map(int, subprocess.check_output([self._ip, "netns", "pids", self._prefix + name]).split())
        )

    def command_lines(self, name, word=""):
        lines = (_read(f"/proc/{pid}/cmdline").replace("\0", " ") for pid in self.pids(name))
        return [line for line in lines if word in line]

    def close(self):
        for name in self._made:
            wait_until(lambda name=name: not [_kill(pid) for pid in self.pids(name)], f"the end of {name}")
            subprocess.run([self._ip, "netns", "delete", self._prefix + name], check=True)
        for daemon in self._daemons:
            daemon.wait()

    def _ip_on(self, name, words):
        subprocess.run([self._ip, "-netns", self._prefix + name, *words.split()], check=True)


def _read(path):
    try:
        return Path(path).read_text()
    except OSError:
        return ""


def _kill(pid):
    with contextlib.suppress(ProcessLookupError):
        os.kill(pid, signal.SIGKILL)
