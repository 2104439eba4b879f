"""A bridge against a CLRB on the daily prices of an Argentine dollar bond, GD30."""

import numpy as np
from scipy import stats

import calibration
import jfilter as jf
from calibration.fitting.innovations import residuals_of
from experiments import common

_MODELS = {"bridge": jf.BrownianInformation.for_prices, "clrb": jf.BrownianCLRB.for_prices}


def main() -> None:
    options = common.options(
        __doc__, prices="GD30D.csv, with the columns fecha and cierre, from GitHub's jmtruffa/mep"
    )
    end = "2020-11-01" if options.quick else None
    data = calibration.read_paths(
        options.prices, face=100, maturity="2030-07-09", recovery=0.4, rate="3%", end=end
    )
    seen = ~np.isnan(data.observations.values[0, :, 0])
    times, prices = data.observations.times[0, seen], data.observations.values[0, seen, 0]
    figure, (history, tails, curves) = common.panels(1, 3)
    history.plot(2020.71 + times, prices, color="black", linewidth=0.8)
    history.set(title="Price per 100", xticks=[2021, 2022])
    rows = [["model", "status", "parameters", "loglik", "BIC", "s.d.", "kurtosis", "largest"]]
    rows[0] += ["lag 1", "lag 1 of squares"]

    def judge(name: str, status: str, size: int, value: float, scores: np.ndarray) -> None:
        facts = scores.std(), stats.kurtosis(scores, fisher=False), abs(scores).max()
        links = (np.corrcoef(x[1:], x[:-1])[0, 1] for x in (scores, scores**2))
        numbers = value, size * np.log(len(prices)) - 2 * value, *facts, *links
        rows.append([name, status, str(size), *(f"{x:.2f}" for x in numbers)])
        tails.plot(*stats.probplot(scores, fit=False), ".", markersize=3, label=name)

    for name in ["bridge"] if options.quick else _MODELS:
        start = _MODELS[name](data.observations, **data.terms)
        fit = calibration.fit(start, data)
        print(fit.summary(), end="\n\n")
        residuals = residuals_of(fit.model.broadcast(1), data.observations)
        assert residuals is not None
        scores = np.ravel(residuals.standardised)
        judge(name, fit.status, fit.n_parameters, fit.log_likelihood, scores[~np.isnan(scores)])
        curve = calibration.Report(fit).curves()
        curves.plot(
            [0, *curve["horizon"]],
            [1, *curve["survival"]],
            label=name,
            drawstyle="steps-post" if len(curve) == 1 else "default",
        )

    # What a model of credit has to beat: a log-price that wanders, and knows nothing of default.
    spans, returns = np.diff(times), np.diff(np.log(prices))
    spread = np.sqrt(spans * np.mean(returns**2 / spans))
    value = np.sum(stats.norm.logpdf(returns, 0, spread) - np.log(prices[1:]))
    judge("random walk", "exact", 1, value, returns / spread)
    common.table(rows)
    tails.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    tails.set(title="Residuals", xlabel="normal quantile")
    curves.set(title="Survival from the last date", xlabel="years")
    tails.legend()
    curves.legend()
    common.save(figure, options.out, "bond_prices.png")


if __name__ == "__main__":
    main()
