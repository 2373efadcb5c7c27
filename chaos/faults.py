"""The faults. Each says whether it really took place, and leaves every member running."""

import random
import shutil
import signal
import subprocess
import time
from collections.abc import Callable

from clients import Load
from cluster import PATIENCE_SECONDS, Cluster, Failure, Server, wait_until


class Faults:
    def __init__(self, cluster: Cluster, load: Load, seeds: random.Random) -> None:
        self.cluster = cluster
        self.load = load
        self.random = random.Random(seeds.random())
        self.names_used = len(cluster.servers)
        self.kinds: dict[str, Callable[[], bool]] = {
            "partition": self.partition,
            "loss": self.loss,
            "kill": self.kill,
            "stop": self.stop,
            "pause": self.pause,
            "flipped bit": self.flip_bit,
            "replacement": self.replace,
            "snapshot": self.outrun,
        }

    def victims(self, count: int) -> list[Server]:
        """Half of the time the leader is made the first."""
        servers = self.random.sample(self.cluster.servers, len(self.cluster.servers))
        if self.random.random() < 0.5:
            leader = self.cluster.leader()
            servers.sort(key=lambda server: server is not leader)
        print(" ", *(server.name for server in servers[:count]), end="", flush=True)
        return servers[:count]

    def linger(self) -> None:
        time.sleep(self.random.uniform(1, 5))

    def partition(self) -> bool:
        """Cuts a minority off from some or all others, one way or both. Clients reach everyone."""
        few = [server.host for server in self.victims(self.random.choice([1, 2]))]
        many = [host for host in self.cluster.hosts if host not in few]
        many = self.random.sample(many, self.random.choice([len(many), len(many), 2]))
        both_ways = [(few, many), (many, few)]
        cuts = self.random.choice([both_ways, both_ways, both_ways[:1], both_ways[1:]])
        for deaf, ignored in cuts:
            for host in deaf:
                host.ignore(ignored)
        self.linger()
        return sum(host.mend("partition") for deaf, _ in cuts for host in deaf) > 0

    def loss(self) -> bool:
        """Drops some of the packets to every member, and may kill members meanwhile."""
        percent = self.random.choice([2, 10, 25])
        print(f"  {percent}%", end="", flush=True)
        for host in self.cluster.hosts:
            host.lose(percent)
        self.random.choice([self.linger, self.kill])()
        return sum(host.mend("loss") for host in self.cluster.hosts) > 0

    def kill(self) -> bool:
        victims = self.victims(self.random.choice([1, 1, 2, 2, 5]))
        for server in victims:
            server.kill()
        self.linger()
        for server in victims:
            server.start()
        return True

    def stop(self) -> bool:
        [server] = self.victims(1)
        wait_until(f"{server.name} served", server.serves)
        server.send_signal(signal.SIGTERM)
        if server.process.wait(PATIENCE_SECONDS) != 0:
            raise Failure(f"{server.name} ended with {server.process.returncode} at SIGTERM")
        server.start()
        return True

    def pause(self) -> bool:
        victims = self.victims(self.random.choice([1, 2]))
        for server in victims:
            server.send_signal(signal.SIGSTOP)
        self.linger()
        for server in victims:
            server.send_signal(signal.SIGCONT)
        return True

    def flip_bit(self) -> bool:
        """Damages a segment or a snapshot. It counts once `verify` has seen it and it is healed."""
        self.cluster.wait_until_whole()
        [server] = self.victims(1)
        server.kill()
        files = sorted([*server.directory.glob("*.log"), *server.directory.glob("*.snap")])
        path = self.random.choice(files)
        with path.open("r+b") as file:
            # The zeros at the end of a segment are only room for later entries.
            written = file.read().rstrip(b"\0") or b"\0"
            position = int(self.random.random() * len(written))
            file.seek(position)
            file.write(bytes([written[position] ^ 1 << self.random.randrange(8)]))
        print(f"  {path.name}, byte {position}", end="", flush=True)
        is_damaged = not self.is_sound(server)
        server.start()
        wait_until(f"{server.name} healed", lambda: server.serves() and self.is_sound(server))
        self.cluster.wait_until_whole()
        return is_damaged

    def is_sound(self, server: Server) -> bool:
        verify = [str(self.cluster.walnode), "verify", str(server.directory)]
        return subprocess.run(verify, capture_output=True, check=False).returncode == 0

    def outrun(self) -> bool:
        """Compacts the others' logs while a member is down. It counts if that gets a snapshot."""
        self.cluster.wait_until_whole()
        [laggard] = self.victims(1)
        laggard.kill()
        others = [server for server in self.cluster.servers if server is not laggard]
        self.linger()
        mark = self.load.take_stock(others)
        for server in others:
            server.insist({"type": "wal_compact", "snapshot_at_offset": mark})
        laggard.start()
        self.cluster.wait_until_whole()
        return bool(laggard.insist({"type": "wal_stats"})["snapshots_installed"] > 0)

    def replace(self) -> bool:
        """Removes a member, alive or dead, and joins an empty one, under the same name or not."""
        self.cluster.wait_until_whole()
        [old] = self.victims(1)
        if self.random.random() < 0.5:
            old.kill()
        remove = self.cluster.command("member", "remove", old.name)
        removal = subprocess.run(remove, capture_output=True, text=True, check=False)
        if removal.returncode != 0:
            raise Failure(removal.stderr.strip())
        old.process.kill()
        old.process.wait()
        shutil.rmtree(old.directory)

        self.names_used += 1
        name = self.random.choice([old.name, f"n{self.names_used}"])
        print(f"  by {name}", end="", flush=True)
        servers = self.cluster.servers
        join = "--join=" + ",".join(server.address for server in servers if server is not old)
        new = Server(self.cluster.walnode, self.cluster.work, name, old.host, join)
        servers[servers.index(old)] = new
        self.cluster.wait_until_whole()
        return True
