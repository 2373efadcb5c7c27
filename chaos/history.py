"""What the clients saw, and the checks on it. Nothing here touches a server."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Literal

Entry = tuple[int, str]
"""An offset and its payload."""


@dataclass(frozen=True)
class Operation:
    """A request on a key. No value is written twice."""

    key: str
    kind: Literal["read", "write", "cas"]
    called: float
    returned: float
    """Infinite if the outcome is unknown: it may take effect at any later time, or never."""
    value: int | None
    """What was read, or was to be written."""
    expected: int | None = None
    """The `from` of a `cas`."""
    swapped: bool | None = None
    """Whether a `cas` succeeded, if that is known."""

    def apply(self, state: int | None) -> tuple[bool, int | None]:
        """Whether this could have met `state`, and what it would have left."""
        if self.kind == "read":
            return self.value == state, state
        if self.kind == "write":
            return True, self.value
        matches = state == self.expected
        return self.swapped in (None, matches), self.value if matches else state


@dataclass(frozen=True)
class Stretch:
    """The entries that a member held at one time, from the offset `start` to below `end`."""

    holder: str
    start: int
    end: int
    entries: list[Entry]


@dataclass(frozen=True)
class History:
    operations: list[Operation]
    acknowledged: dict[str, list[Entry]]
    """By writer, in the order sent. Each payload starts with its writer's name and a space."""
    tailed: list[Entry]
    """The whole log, as `tail` printed it while the faults went on."""
    stretches: list[Stretch]
    """What each member held before each compaction, and at the end."""


def is_linearizable(operations: list[Operation]) -> bool:
    """Searches for an order of one key's operations that keeps to real time and explains each.

    This is Wing and Gong's search, with Lowe's memory of the positions that were tried.
    """
    operations = sorted(operations, key=lambda operation: operation.called)
    positions: list[tuple[int, int | None]] = [(0, None)]
    tried = set(positions)
    while positions:
        done, state = positions.pop()
        first_return = math.inf
        for index, operation in enumerate(operations):
            if done >> index & 1:
                continue
            if operation.called > first_return:
                break
            first_return = min(first_return, operation.returned)
            is_possible, next_state = operation.apply(state)
            position = (done | 1 << index, next_state)
            if is_possible and position not in tried:
                tried.add(position)
                positions.append(position)
        if first_return == math.inf:
            return True
    return False


def first_difference(found: list[Entry], expected: list[Entry]) -> str:
    for one, other in zip(found, expected, strict=False):
        if one != other:
            return f"{one} stands where {other} should"
    return f"it has {len(found)} entries, and should have {len(expected)}"


def violations(history: History) -> list[str]:
    found = []
    by_key = defaultdict(list)
    for operation in history.operations:
        by_key[operation.key].append(operation)
    for key, operations in by_key.items():
        if not is_linearizable(operations):
            found.append(f"the key {key} is not linearizable")
    for writer, acknowledged in history.acknowledged.items():
        stored = [entry for entry in history.tailed if entry[1].startswith(writer + " ")]
        if stored != acknowledged:
            difference = first_difference(stored, acknowledged)
            found.append(f"the log lacks the appends of {writer} as acknowledged: {difference}")
    for stretch in history.stretches:
        tailed = [entry for entry in history.tailed if stretch.start <= entry[0] < stretch.end]
        held = [entry for entry in stretch.entries if entry[0] < stretch.end]
        if held != tailed:
            found.append(f"{stretch.holder} differs from `tail`: {first_difference(held, tailed)}")
    return found


def with_stale_read(history: History) -> History:
    """Has a read miss a write that was acknowledged before the read began."""
    written: dict[str, float] = {}
    operations = sorted(history.operations, key=lambda operation: operation.called)
    for index, operation in enumerate(operations):
        if operation.kind == "write":
            written.setdefault(operation.key, operation.returned)
        if operation.kind == "read" and written.get(operation.key, math.inf) < operation.called:
            operations[index] = replace(operation, value=None)
            break
    return replace(history, operations=operations)


def falsifications(history: History) -> dict[str, History]:
    """Copies of a sound history, each with one fault that `violations` must find."""
    log, held = history.tailed, history.stretches[-1]
    *_, one, other = next(iter(history.acknowledged.values()))

    def everywhere(wrong_log: list[Entry]) -> History:
        return History([], history.acknowledged, wrong_log, [])

    swap = {one: (one[0], other[1]), other: (other[0], one[1])}
    return {
        "a stale read": with_stale_read(history),
        "a lost append": everywhere([entry for entry in log if entry != one]),
        "a repeated append": everywhere([*log, (log[-1][0] + 1, one[1])]),
        "appends out of order": everywhere([swap.get(entry, entry) for entry in log]),
        "a member that differs": History([], {}, log, [replace(held, entries=held.entries[1:])]),
    }
