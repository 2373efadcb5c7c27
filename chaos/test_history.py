"""The checks accept what is allowed, and refuse what is not."""

import math
import unittest

from history import History, Operation, Stretch, falsifications, is_linearizable, violations


def read(called: float, returned: float, value: int | None) -> Operation:
    return Operation("k", "read", called, returned, value)


def write(called: float, returned: float, value: int) -> Operation:
    return Operation("k", "write", called, returned, value)


def cas(called: float, returned: float, expected: int, value: int, swapped: bool) -> Operation:
    return Operation("k", "cas", called, returned, value, expected, swapped)


class Checks(unittest.TestCase):
    def test_a_read_beside_a_write_sees_either_value_but_never_goes_back(self) -> None:
        writes = [write(0, 1, 1), write(2, 9, 2)]
        self.assertTrue(is_linearizable([*writes, read(3, 4, 1), read(5, 6, 2)]))
        self.assertFalse(is_linearizable([*writes, read(3, 4, 2), read(5, 6, 1)]))
        self.assertFalse(is_linearizable([*writes, read(10, 11, 1)]))

    def test_a_write_of_unknown_outcome_takes_effect_late_or_never_but_not_early(self) -> None:
        writes = [write(0, 1, 1), write(4, math.inf, 2)]
        self.assertTrue(is_linearizable([*writes, read(5, 6, 1)]))
        self.assertTrue(is_linearizable([*writes, read(5, 6, 1), read(7, 8, 2)]))
        self.assertFalse(is_linearizable([*writes, read(2, 3, 2)]))

    def test_of_two_swaps_from_one_value_exactly_one_succeeds(self) -> None:
        for one, other in [(True, False), (False, True), (True, True), (False, False)]:
            operations = [write(0, 1, 1), cas(2, 5, 1, 2, one), cas(3, 4, 1, 3, other)]
            self.assertEqual(is_linearizable(operations), one != other)

    def test_each_falsification_of_a_sound_history_is_found(self) -> None:
        log = [(1, "a 0"), (2, "b 0"), (4, "a 1")]
        acknowledged = {"a": [log[0], log[2]], "b": [log[1]]}
        stretches = [Stretch("n1", 0, 3, log), Stretch("n2", 2, 5, log[1:])]
        history = History([write(0, 1, 1), read(2, 3, 1)], acknowledged, log, stretches)
        self.assertEqual(violations(history), [])
        for fault, falsified in falsifications(history).items():
            self.assertNotEqual(violations(falsified), [], fault)
