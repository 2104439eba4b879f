"""python -m experiments.sweep [MODEL ...] [--draws N] [--first SEED]"""

import argparse
import sys
import time
from collections import Counter

import jax
import numpy as np

from calibration.tuning import ask_for_native_loops
from experiments.sweep.check import drawn, judge
from experiments.sweep.models import DRAWERS


def main() -> int:
    parser = argparse.ArgumentParser(description="Check reported errors at random parameters.")
    parser.add_argument("models", nargs="*", metavar="MODEL", help=", ".join(DRAWERS))
    parser.add_argument("--draws", type=int, default=20, help="for each model")
    parser.add_argument("--first", type=int, default=0, help="seed of the first draw")
    options = parser.parse_args()
    if unknown := set(options.models) - set(DRAWERS):
        parser.error(f"no model {', '.join(sorted(unknown))}")
    ask_for_native_loops()
    jax.config.update("jax_enable_x64", True)

    print("| model | draws | OK | other statuses | wrong | median error | largest | seconds |")
    print("|---" * 8 + "|")
    sound = True
    for name in options.models or DRAWERS:
        began, verdicts = time.monotonic(), []
        for seed in range(options.first, options.first + options.draws):
            verdicts.append(verdict := judge(drawn(name, DRAWERS[name], seed)))
            if verdict.faults or verdict.status != "OK":
                print(name, seed, verdict.status, *verdict.faults, sep="; ", file=sys.stderr)
        statuses = Counter(verdict.status for verdict in verdicts)
        fine, wrong = statuses.pop("OK", 0), sum(bool(verdict.faults) for verdict in verdicts)
        others = ", ".join(f"{count} {status}" for status, count in statuses.items())
        errors = [verdict.error for verdict in verdicts if not np.isnan(verdict.error)] or [np.nan]
        sizes = f"{np.median(errors):.0e}", f"{max(errors):.0e}"
        cells = name, len(verdicts), fine, others, wrong, *sizes, round(time.monotonic() - began)
        print(f"| {' | '.join(map(str, cells))} |", flush=True)
        sound &= not wrong and fine >= 0.95 * len(verdicts)
        jax.clear_caches()  # a process can hold only so many compiled programs
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
