"""Runs five servers under faults, and checks what their clients saw. See docs/testing.md."""

import argparse
import math
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from clients import Load
from cluster import Cluster, Failure
from faults import Faults
from history import History, falsifications, violations
from network import build_bridge

TOOLS = {"ip": "iproute2", "nft": "nftables", "unshare": "util-linux", "mount": "mount"}

OVERTIME_SECONDS = 60

# A cluster that serves nothing breaks no promise. These are a small part of what is offered.
MIN_OPERATIONS_A_SECOND = 5
MIN_APPENDS_A_SECOND = 80


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("walnode", type=Path, help="the binary")
    parser.add_argument("--seconds", type=float, default=120, help="how long faults go on")
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    parser.add_argument("--keep", action="store_true", help="keep the logs after a success too")
    parser.add_argument("--inside", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.inside is None:
        return run_in_namespaces(
            options.walnode.resolve(), options.seconds, options.seed, options.keep
        )
    if os.getpid() != 1 or os.getppid() != 0:
        parser.error("--inside is only for the process that this program starts")
    try:
        run(options.walnode, options.inside, options.seconds, random.Random(options.seed))
    except (Failure, subprocess.SubprocessError) as failure:
        print(f"\nchaos: {failure}", file=sys.stderr)
        return 1
    return 0


def run_in_namespaces(walnode: Path, seconds: float, seed: int, keep: bool) -> int:
    """Runs this program again, as the first process of new namespaces.

    However that process ends, the kernel then ends all the others, and with them the network.
    """
    if lack := what_is_lacking(walnode):
        print(f"chaos: {lack}", file=sys.stderr)
        return 2
    print(f"chaos: seed {seed}, {seconds:g} s", flush=True)
    work = Path(tempfile.mkdtemp(prefix="walnode-chaos-"))
    unshare = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    again = [sys.executable, "-B", __file__, str(walnode), f"--seconds={seconds}", f"--seed={seed}"]
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    process = subprocess.Popen([*unshare, *again, f"--inside={work}"], start_new_session=True)
    try:
        has_failed = process.wait() != 0
    except KeyboardInterrupt:
        process.kill()
        process.wait()
        # The servers end a moment after `unshare`, and may write until then.
        time.sleep(1)
        shutil.rmtree(work)
        return 1
    if has_failed:
        print(f"chaos: seed {seed} failed; the logs and the data are in {work}", file=sys.stderr)
        return 1
    if keep:
        print(f"chaos: the logs and the data are in {work}")
    else:
        shutil.rmtree(work)
    return 0


def what_is_lacking(walnode: Path) -> str | None:
    if sys.platform != "linux" or os.geteuid() != 0:
        return "network namespaces need Linux, and root"
    for tool, package in TOOLS.items():
        if not shutil.which(tool):
            return f"`{tool}` is missing; install the package {package}"
    if not os.access(walnode, os.X_OK):
        return f"{walnode} is not a program; run `make build`"
    trial = subprocess.run(
        ["unshare", "--net", "--mount", "true"], capture_output=True, check=False
    )
    if trial.returncode != 0:
        return "this system does not let root make namespaces, as in an unprivileged container"
    return None


def run(walnode: Path, work: Path, seconds: float, seeds: random.Random) -> None:
    build_bridge()
    cluster = Cluster(walnode, work)
    cluster.wait_until_whole()
    load = Load(cluster, seeds)
    try:
        counts = inflict(Faults(cluster, load, seeds), seconds, seeds)
        cluster.wait_until_whole()
    finally:
        load.stop.set()
    history = load.finish()
    (work / "operations.txt").write_text("".join(f"{each}\n" for each in history.operations))
    for log in work.glob("*.log"):
        if "panicked" in log.read_text():
            raise Failure(f"{log} tells of a panic")
    judge(history, counts, seconds)


def inflict(faults: Faults, seconds: float, seeds: random.Random) -> Counter[str]:
    """Goes through all kinds of fault, in ever new orders, and counts those that took place.

    If the time is up before each has, it goes on with the missing ones for a while.
    """
    counts = Counter(dict.fromkeys(faults.kinds, 0))
    start = time.monotonic()
    kinds: list[str] = []
    while (elapsed := time.monotonic() - start) < seconds + OVERTIME_SECONDS:
        kinds = kinds or seeds.sample(list(faults.kinds), len(faults.kinds))
        if elapsed >= seconds:
            kinds = [kind for kind, count in counts.items() if count == 0]
            if not kinds:
                break
        kind = kinds.pop()
        time.sleep(seeds.uniform(0.5, 2))
        print(f"{elapsed:4.0f} s  {kind}", end="", flush=True)
        took_place = faults.kinds[kind]()
        print("" if took_place else "  (no effect)", flush=True)
        counts[kind] += took_place
    return counts


def judge(history: History, counts: Counter[str], seconds: float) -> None:
    answered = sum(operation.returned < math.inf for operation in history.operations)
    appends = sum(len(entries) for entries in history.acknowledged.values())
    print("faults:", ", ".join(f"{kind} {count}" for kind, count in counts.items()))
    print(f"operations on keys: {answered} answered, {len(history.operations) - answered} in doubt")
    compared = sum(len(stretch.entries) for stretch in history.stretches)
    print(f"appends: {appends} acknowledged; {compared} entries of members compared with `tail`")
    if found := violations(history):
        raise Failure("\n".join(found))
    if missing := [kind for kind, count in counts.items() if count == 0]:
        raise Failure(f"no {' and no '.join(missing)} took place; run it for longer")
    if answered < MIN_OPERATIONS_A_SECOND * seconds or appends < MIN_APPENDS_A_SECOND * seconds:
        raise Failure("too little was served to show anything")
    for fault, falsified in falsifications(history).items():
        if not violations(falsified):
            raise Failure(f"the checks do not find {fault} that is planted in this history")
    print("no violation, and each fault that was planted in the history was found")


if __name__ == "__main__":
    sys.exit(main())
