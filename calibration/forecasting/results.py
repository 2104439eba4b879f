"""`Forecast` and `Backtest`: results that can show and save themselves."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import pandas as pd

from calibration.data.writing import write_table
from calibration.forecasting import text
from calibration.forecasting.laws import Law
from calibration.keywords import worded
from calibration.results import storage
from calibration.results.summary import paragraph
from jfilter import InputError

FORECAST_FILE, BACKTEST_FILE = "forecast.json", "backtest.json"


def _with_warnings(body: str, record: dict[str, Any]) -> str:
    return "\n".join([body, *(paragraph("warning: ", worded(x)) for x in record["warnings"])])


def _frame(rows: list[dict[str, Any]]) -> pd.DataFrame:
    plain = [{k: x for k, x in row.items() if k != "probabilities"} for row in rows]
    return pd.json_normalize(plain, sep="_")


@dataclass(frozen=True, repr=False, eq=False)
class Forecast:
    """The result of `forecast`.

    Attributes:
        record: the JSON object that `jfilter forecast --json` prints.
        counts, losses: the whole law at each horizon. Each has `values`, their `probabilities`, a
            `mean`, and the methods `quantile(level)` and `shortfall(level)`.
        obligors: each name's, series' or grade's probability of default by horizon, if any.
    """

    record: dict[str, Any]
    counts: list[Law] = field(default_factory=list)
    losses: list[Law] | None = None
    obligors: pd.DataFrame | None = None

    def table(self) -> pd.DataFrame:
        """One row for each horizon."""
        return _frame(self.record["forecast"])

    def summary(self) -> str:
        return _with_warnings(text.forecast_text(self.record), self.record)

    def save(self, folder: str | Path) -> None:
        """Write `forecast.json`, `forecast.csv` and any `default_probabilities.csv`."""
        storage.write_json(self.record, Path(folder) / FORECAST_FILE)
        write_table(self.table(), Path(folder) / "forecast.csv")
        if self.obligors is not None:
            write_table(self.obligors, Path(folder) / "default_probabilities.csv")

    def __repr__(self) -> str:
        return self.summary()


@dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """The result of `backtest`. `record` is the JSON object of `jfilter backtest --json`."""

    record: dict[str, Any]

    @property
    def log_score(self) -> float:
        """The logarithms of the probabilities given to the outcomes, summed over origins."""
        return self.record["log_score"]

    @property
    def coverage(self) -> float:
        """The share of outcomes from the 5% to the 95% point of their forecasts."""
        return self.record["coverage"]

    @property
    def baselines(self) -> dict[str, float]:
        """The log scores of `constant` and `hawkes`."""
        return self.record["baselines"]

    def table(self) -> pd.DataFrame:
        """One row for each origin."""
        return _frame(self.record["origins"])

    def summary(self) -> str:
        return _with_warnings(text.backtest_text(self.record), self.record)

    def save(self, folder: str | Path) -> None:
        """Write `backtest.json` and `backtest.csv`."""
        storage.write_json(self.record, Path(folder) / BACKTEST_FILE)
        write_table(self.table(), Path(folder) / "backtest.csv")

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """From the file that `save` wrote, or its folder."""
        record = storage.read_result(Path(path) / BACKTEST_FILE if Path(path).is_dir() else path)
        if record.get("kind") != "backtest":
            raise InputError(f"{path} is not a saved backtest")
        return cls(record)

    def __repr__(self) -> str:
        return self.summary()
