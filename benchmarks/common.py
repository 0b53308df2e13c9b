"""Timing and tables."""

import time

from scipy.stats import binomtest


def timed(call, repeats=1):
    """The last result, and the median seconds. `call` gets the number of the repeat."""
    seconds = []
    for repeat in range(repeats):
        start = time.perf_counter()
        result = call(repeat)
        seconds.append(time.perf_counter() - start)
    return result, sorted(seconds)[repeats // 2]


def rate(hits, digits=0):
    """A percentage with its exact 95% interval."""
    test = binomtest(int(sum(hits)), len(hits))
    value, low, high = (f"{100 * x:.{digits}f}" for x in (test.statistic, *test.proportion_ci()))
    return f"{value} ({low}–{high})"


def print_table(header, rows):
    print("| " + " | ".join(header) + " |")
    print("|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
