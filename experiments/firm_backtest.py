"""Yearly forecasts of listed US firms' bankruptcies, with and without a shared frailty."""

import calibration
from calibration.report import figures
from experiments import common

SOURCE = (
    "a row for each firm and year, with `default` and accounting ratios of the year before, made "
    "from the bankruptcy data set of Lombardo et al. (sowide/bankruptcy_dataset on GitHub)"
)


def main() -> None:
    args = common.options(__doc__, firms=SOURCE)
    rows = [["frailty", "log score", "covered", "AUC", "accuracy ratio", "constant", "hawkes"]]
    for frailty in ("none", "ou")[: 1 if args.quick else None]:
        data = calibration.read_panel(args.firms, frailty=frailty)
        result = calibration.backtest("panel", data, 2018 if args.quick else 2005)
        print(f"--- frailty {frailty}\n{result.summary()}\n")
        rows.append([frailty, f"{result.log_score:.2f}", f"{result.coverage:.0%}"])
        rows[-1] += [f"{result.record[x]:.3f}" for x in ("auc", "accuracy_ratio")]
        rows[-1] += [f"{x:.2f}" for x in result.baselines.values()]
        common.save(figures.backtest(result.record), args.out, f"firms_{frailty}.png")
    common.table(rows)


if __name__ == "__main__":
    main()
