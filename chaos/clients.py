"""The load: clients of keys, writers through `walnode connect`, and a `walnode tail`."""

import itertools
import json
import math
import random
import subprocess
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import IO

from cluster import Cluster, Connection, Failure, Message, Server, wait_until
from history import Entry, History, Operation, Stretch

# All clients move on to a new key this often, which keeps the search of each key's history short.
KEY_SECONDS = 3
WRITERS = ["a", "b"]


class KeyClient:
    """Stays with one host, so that a leader which is cut off is still asked."""

    def __init__(self, ip: str, seed: float, values: Iterator[int]) -> None:
        self.ip = ip
        self.random = random.Random(seed)
        self.values = values
        self.last_seen = 0
        self.operations: list[Operation] = []

    def run(self, stop: threading.Event) -> list[Operation]:
        while not stop.wait(0.1):
            with suppress(OSError):
                connection = Connection(self.ip, timeout_seconds=2)
                while not stop.wait(self.random.uniform(0, 0.03)):
                    self.operate(connection)
        return self.operations

    def operate(self, connection: Connection) -> None:
        now = time.monotonic()
        key, value = f"k{int(now // KEY_SECONDS)}", next(self.values)
        choices: list[tuple[Operation, Message]] = [
            (Operation(key, "read", now, math.inf, None), {}),
            (Operation(key, "write", now, math.inf, value), {"value": value}),
            (
                Operation(key, "cas", now, math.inf, value, self.last_seen),
                {"from": self.last_seen, "to": value},
            ),
        ]
        [(operation, fields)] = self.random.choices(choices, weights=[2, 1, 1])
        try:
            reply = connection.ask({"type": operation.kind, "key": key, **fields})
        except OSError:
            self.record(operation, {"code": 0})
            raise
        self.record(operation, reply)

    def record(self, operation: Operation, reply: Message) -> None:
        code = reply.get("code")
        if code not in (None, 0, 11, 13, 20, 22):
            raise Failure(f"{operation} got {reply}")
        if code in (0, 13) and operation.kind != "read":
            self.operations.append(operation)
        elif code not in (0, 11, 13):
            value = reply.get("value", operation.value)
            self.last_seen = value or 0
            done = replace(operation, returned=time.monotonic(), value=value, swapped=code is None)
            self.operations.append(done)


def append_until(stop: threading.Event, cluster: Cluster, name: str) -> list[Entry]:
    """Pipes appends through one `walnode connect`, which must acknowledge every one."""
    replies_path, sent = cluster.work / f"writer-{name}.jsonl", 0
    with replies_path.open("w") as replies, (cluster.work / f"writer-{name}.log").open("w") as log:
        connect = subprocess.Popen(
            cluster.command("connect"), stdin=subprocess.PIPE, stdout=replies, stderr=log, text=True
        )
    assert connect.stdin
    with suppress(BrokenPipeError), connect.stdin as requests:
        while not stop.wait(0.05):
            send_appends(requests, name, range(sent, sent + 20))
            sent += 20
    if connect.wait() != 0:
        raise Failure(f"`connect` ended with {connect.returncode}; see {log.name}")
    answers = json_lines(replies_path)
    if [answer["type"] for answer in answers] != ["wal_append_ok"] * sent:
        raise Failure(f"{sent} appends did not each get one acknowledgement; see {replies_path}")
    return [(answer["offset"], f"{name} {number}") for number, answer in enumerate(answers)]


def send_appends(requests: IO[str], name: str, numbers: range) -> None:
    for number in numbers:
        print(json.dumps({"type": "wal_append", "payload": f"{name} {number}"}), file=requests)
    requests.flush()


def json_lines(path: Path) -> list[Message]:
    """Leaves out a last line that is still being written."""
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]]


class Load:
    def __init__(self, cluster: Cluster, seeds: random.Random) -> None:
        self.cluster = cluster
        self.stop = threading.Event()
        pool = ThreadPoolExecutor(len(cluster.hosts) + len(WRITERS))
        values = itertools.count(1)
        clients = [KeyClient(host.ip, seeds.random(), values) for host in cluster.hosts]
        self.key_clients = [pool.submit(client.run, self.stop) for client in clients]
        self.writers = {
            name: pool.submit(append_until, self.stop, cluster, name) for name in WRITERS
        }
        self.stretches: list[Stretch] = []
        self.tail_path = cluster.work / "tail.jsonl"
        with self.tail_path.open("w") as entries, (cluster.work / "tail.log").open("w") as log:
            self.tail = subprocess.Popen(cluster.command("tail"), stdout=entries, stderr=log)

    def finish(self) -> History:
        self.stop.set()
        operations = [operation for client in self.key_clients for operation in client.result()]
        acknowledged = {name: writer.result() for name, writer in self.writers.items()}
        self.take_stock(self.cluster.servers)
        return History(operations, acknowledged, self.tailed(), self.stretches)

    def take_stock(self, servers: list[Server]) -> int:
        """Appends a mark, and gives its offset once all before it is read and may be compacted."""
        request = b'{"type":"wal_append","payload":"mark"}'
        reply = subprocess.check_output(self.cluster.command("connect"), input=request)
        mark = int(json.loads(reply)["offset"])
        self.stretches += [server.stretch(mark + 1) for server in servers]
        wait_until("`tail` caught up", lambda: any(offset >= mark for offset, _ in self.tailed()))
        return mark

    def tailed(self) -> list[Entry]:
        if self.tail.poll() is not None:
            raise Failure(f"`tail` ended with {self.tail.returncode}; see tail.log")
        return [(entry["offset"], entry["payload"]) for entry in json_lines(self.tail_path)]
