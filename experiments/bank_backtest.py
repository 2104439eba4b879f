"""Yearly forecasts of US bank failures from the past alone, beside a constant rate and Hawkes."""

import calibration
from calibration.report import figures
from experiments import common
from experiments.bank_failures import SOURCE, WINDOW


def main() -> None:
    args = common.options(__doc__, failures=SOURCE)
    data = calibration.read_events(args.failures, **WINDOW)
    first = "2022-01-01" if args.quick else "2005-01-01"
    runs = [("cir", "none"), ("cir", "normal")][: 1 if args.quick else None]
    rows = [
        ["model", "uncertainty", "log score", "covered", "constant", "hawkes", "hawkes covered"]
    ]
    for name, uncertainty in runs:
        result = calibration.backtest(name, data, first, uncertainty=uncertainty, draws=64)
        print(f"--- {name}, uncertainty {uncertainty}\n{result.summary()}\n")
        rows.append([name, uncertainty, f"{result.log_score:.2f}", f"{result.coverage:.0%}"])
        rows[-1] += [f"{x:.2f}" for x in result.baselines.values()]
        rows[-1].append(f"{result.record['baseline_coverage']['hawkes']:.0%}")
        common.save(figures.backtest(result.record), args.out, f"banks_{name}_{uncertainty}.png")
    common.table(rows)


if __name__ == "__main__":
    main()
