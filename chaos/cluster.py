"""Five real servers, and how to ask them."""

import json
import signal
import socket
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from history import Entry, Stretch
from network import PORT, Host

Message = dict[str, Any]

MEMBERS = 5
PATIENCE_SECONDS = 60

# Small segments and frequent snapshots, so that both kinds of file are many.
FLAGS = ["--insecure", "--max-segment-bytes=256KiB", "--snapshot-every-entries=5000"]


class Failure(Exception):
    """The cluster has broken a promise, or the run could not test it."""


def wait_until(what: str, condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise Failure(f"waited {PATIENCE_SECONDS} s in vain until {what}")
        time.sleep(0.2)


class Connection:
    """Stays with one server, and repeats nothing."""

    def __init__(self, ip: str, timeout_seconds: float) -> None:
        # The stream keeps the socket open until it is closed itself.
        with socket.create_connection((ip, PORT), timeout_seconds) as connection:
            self.stream = connection.makefile("rwb")

    def ask(self, request: Message) -> Message:
        self.stream.write(json.dumps(request).encode() + b"\n")
        self.stream.flush()
        line = self.stream.readline()
        if not line.endswith(b"\n"):
            raise ConnectionError("the server closed the connection")
        reply: Message = json.loads(line)
        return reply


class Server:
    def __init__(self, walnode: Path, work: Path, name: str, host: Host, origin: str) -> None:
        self.name = name
        self.host = host
        self.address = f"{host.ip}:{PORT}"
        self.directory = work / "data" / name
        self.log = work / f"{name}.log"
        self.command = [*host.enter.split(), str(walnode), "serve", *FLAGS, origin]
        self.command += [f"--name={name}", f"--listen={self.address}", f"--data-dir={work}/data"]
        self.start()

    def start(self) -> None:
        with self.log.open("a") as log:
            self.process = subprocess.Popen(self.command, stdin=subprocess.DEVNULL, stderr=log)

    def check_is_running(self) -> None:
        if self.process.poll() is not None:
            raise Failure(f"{self.name} ended by itself, with {self.process.returncode}")

    def send_signal(self, number: signal.Signals) -> None:
        self.check_is_running()
        self.process.send_signal(number)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)
        self.process.wait()

    def ask(self, request: Message) -> Message:
        """Gives an empty message if there is no answer."""
        try:
            return Connection(self.host.ip, timeout_seconds=5).ask(request)
        except OSError:
            return {}

    def serves(self) -> bool:
        self.check_is_running()
        return self.ask({"type": "read", "key": "never written"}).get("code") == 20

    def insist(self, request: Message) -> Message:
        """Repeats a request until it succeeds."""
        reply: Message = {}

        def succeeds() -> bool:
            nonlocal reply
            reply = self.ask(request)
            return bool(reply.get("type", "error") != "error")

        wait_until(f"{self.name} answered {request}", succeeds)
        return reply

    def stretch(self, end: int) -> Stretch:
        """All that it holds below `end`, which must be committed."""
        start = offset = self.insist({"type": "wal_info"})["first_offset"]
        entries: list[Entry] = []
        while offset < end:
            page = self.insist({"type": "wal_scan", "offset": offset})
            if page["next_offset"] <= offset:
                raise Failure(f"the log of {self.name} ends at {offset}, and had reached {end}")
            entries += [(entry["offset"], entry["payload"]) for entry in page["entries"]]
            offset = page["next_offset"]
        return Stretch(self.name, start, end, entries)


class Cluster:
    def __init__(self, walnode: Path, work: Path) -> None:
        self.walnode = walnode
        self.work = work
        self.hosts = [Host(number) for number in range(1, MEMBERS + 1)]
        named = {f"n{number}": host for number, host in enumerate(self.hosts, 1)}
        founders = ",".join(f"{name}={host.ip}:{PORT}" for name, host in named.items())
        self.servers = [
            Server(walnode, work, name, host, f"--cluster={founders}")
            for name, host in named.items()
        ]

    def command(self, *words: str) -> list[str]:
        """A command line of `walnode` that talks to this cluster."""
        addresses = ",".join(server.address for server in self.servers)
        return [
            str(self.walnode),
            *words,
            f"--server={addresses}",
            f"--timeout={PATIENCE_SECONDS}s",
        ]

    def status(self) -> Message:
        printed = subprocess.run(self.command("status", "--json"), capture_output=True, check=False)
        status: Message = json.loads(printed.stdout or '{"leader": null, "members": []}')
        return status

    def leader(self) -> Server | None:
        name = self.status()["leader"]
        return next((server for server in self.servers if server.name == name), None)

    def wait_until_whole(self) -> None:
        def is_whole() -> bool:
            if not all(server.serves() for server in self.servers):
                return False
            roles = sorted(member["role"] for member in self.status()["members"])
            return roles == ["follower"] * (MEMBERS - 1) + ["leader"]

        wait_until("all members served and voted", is_whole)
