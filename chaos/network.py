"""A bridge, and a network namespace for each server.

The bridge and the clients are in the namespace that `run.py` has entered, so the host's network is
never touched. All of it goes when the last process in it ends.
"""

import json
import subprocess
from collections.abc import Iterable

PORT = 7470


def run(command: str, stdin: str | None = None) -> str:
    done = subprocess.run(
        command.split(), input=stdin, stdout=subprocess.PIPE, text=True, check=True
    )
    return done.stdout


def build_bridge() -> None:
    # `ip netns` keeps its names under /run. This mount is seen by no other process.
    run("mount -t tmpfs chaos /run")
    run("ip link add hub type bridge")
    run("ip address add 10.74.70.254/24 dev hub")
    run("ip link set hub up")


class Host:
    """A namespace on the bridge."""

    def __init__(self, number: int) -> None:
        self.ip = f"10.74.70.{number}"
        name = f"host{number}"
        self.enter = f"ip netns exec {name}"
        run(f"ip netns add {name}")
        run(f"ip link add {name} type veth peer name eth0 netns {name}")
        run(f"ip link set {name} master hub up")
        run(f"ip -n {name} address add {self.ip}/24 dev eth0")
        run(f"ip -n {name} link set eth0 up")
        run(f"ip -n {name} link set lo up")

    def ignore(self, others: Iterable["Host"]) -> None:
        self._drop("ip saddr { " + ", ".join(other.ip for other in others) + " }", "partition")

    def lose(self, percent: int) -> None:
        self._drop(f"numgen random mod 100 < {percent}", "loss")

    def mend(self, table: str) -> int:
        """Ends the `partition` or the `loss`, and gives how many packets it dropped."""
        listing = json.loads(run(f"{self.enter} nft --json list table ip {table}"))
        run(f"{self.enter} nft delete table ip {table}")
        rules = [item["rule"] for item in listing["nftables"] if "rule" in item]
        counters = [part["counter"] for rule in rules for part in rule["expr"] if "counter" in part]
        return sum(counter["packets"] for counter in counters)

    def _drop(self, condition: str, table: str) -> None:
        chain = f"type filter hook input priority 0; {condition} counter drop;"
        run(f"{self.enter} nft -f -", f"table ip {table} {{ chain input {{ {chain} }}\n}}\n")
