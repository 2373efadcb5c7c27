"""A walnode client that retries safely. Usage: python3 client.py HOST:PORT..."""

import json
import socket
import sys
import time
import uuid
from typing import Any

Message = dict[str, Any]


class Client:
    """Sends one request at a time, to the members of one cluster. Give each thread its own."""

    def __init__(self, addresses: list[str], timeout: float = 30) -> None:
        self.addresses, self.timeout = list(addresses), timeout
        self.connection: socket.socket | None = None
        self.producer, self.sequence = uuid.uuid4().hex, 0

    def write(self, request: Message) -> Message:
        """Stores the write at most once. After a TimeoutError it may or may not be stored."""
        producer, sequence = self.producer, self.sequence
        # Unless the write is known to have used up its number, the next starts a new series.
        self.producer, self.sequence = uuid.uuid4().hex, 0
        reply = self.ask({**request, "producer": producer, "sequence": sequence})
        if reply.get("code") in (None, 20, 22) and "next_sequence" not in reply:
            self.producer, self.sequence = producer, sequence + 1
        return reply

    def ask(self, request: Message) -> Message:
        """Repeats a read, or a numbered write, until a server gives a lasting answer."""
        deadline = time.monotonic() + self.timeout
        while True:
            try:
                reply = self._exchange(request)
                if reply.get("code") not in (0, 11, 13):
                    return reply
                cause = reply["text"]
            except (OSError, json.JSONDecodeError, UnicodeDecodeError) as error:
                cause = repr(error)
            # A late reply on the old connection would be taken for the next request's.
            if self.connection:
                self.connection.close()
            self.connection = None
            self.addresses.append(self.addresses.pop(0))
            if time.monotonic() > deadline:
                raise TimeoutError(cause)
            time.sleep(0.1)

    def _exchange(self, request: Message) -> Message:
        if not self.connection:
            host, port = self.addresses[0].rsplit(":", 1)
            self.connection = socket.create_connection((host.strip("[]"), int(port)), timeout=5)
        self.connection.settimeout(5 + request.get("wait_ms", 0) / 1000)
        self.connection.sendall(json.dumps(request).encode() + b"\n")
        with self.connection.makefile("rb") as replies:
            reply: Message = json.loads(replies.readline())
        return reply


if __name__ == "__main__":
    client = Client(sys.argv[1:] or ["127.0.0.1:7470"])
    for line in sys.stdin:
        print(client.write({"type": "wal_append", "payload": line.rstrip("\n")}), flush=True)
