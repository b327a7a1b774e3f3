"""Playing a printed plan in plain Python."""

import math
import re

import pytest


def printed_cost(output):
    return re.search(r"whole file\s+([\d.,]+)", output)[1].replace(",", "")


def replayed(output, rows, k, cost_of, top=None):
    """The mean cost of the printed table, on rows of the file's own entries. None is a box that is absent."""
    steps, costs = re.findall(r"^  \d+ +(\S+(?: \S+)*) *(.*)$", output, re.M), []
    for row in (row for row in rows if sum(entry is not None and math.isfinite(entry) for entry in row.values()) >= k):
        paid, seen = 0, []
        for box, condition in steps:
            if row[box] is not None:
                paid, seen = paid + cost_of(box, row), seen + [row[box]] * math.isfinite(row[box])
            best, words = sorted(seen, reverse=top is not None)[:k], condition.split()
            if len(best) == k and (len(words) == 1 or (sum(best) - float(words[2])) * (1 if top else -1) >= 0):
                break
        else:
            pytest.fail("a round went past the end of the table")
        costs.append(paid + (sum(best) if top is None else k * top - sum(best)))
    return sum(costs) / len(costs)


def as_printed(cost, output):
    """To the last digit shown. Zeros that fill a whole number after three digits are not digits."""
    whole, _, decimals = (printed := printed_cost(output)).partition(".")
    place = -len(decimals) or len(whole[3:]) - len(whole[3:].rstrip("0"))
    return abs(cost - float(printed)) <= 0.5 * 10**place + 1e-12  # a tie may be rounded either way
