"""The result of a calibration."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtri

from jfilter import InputError, Model
from jfilter.core.layout import Layout, flat

SOUND = ("converged", "boundary")  # statuses that reached the best likelihood


class KSTest(NamedTuple):
    """Kolmogorov-Smirnov test of the residuals against the unit exponential law."""

    statistic: float
    pvalue: float


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A calibrated model with its uncertainty and diagnostics.

    Attributes:
        model: the model at the estimate.
        status: `converged`; `boundary` (at the best likelihood, but some parameters are not
            determined); or, when the estimate should not be used, `not_converged`, `runaway` or
            `failed`. The warnings say why.
        log_likelihood: summed over series, without any penalty.
        stderr: shaped like `params`: zero where held fixed, infinite where not determined.
        sandwich_stderr: the same from the series' scores, valid when the model is wrong but the
            series are independent; None without enough series.
        labels, covariance: the entries that were estimated, and their covariance.
        residuals, ks: time-rescaling residuals and their test, for models of events.
        columns: for samples and counts, each column's `rmse` after filtering, and the `mean`, `sd`,
            `autocorrelation` and `ljung_box_p` of its standardised forecast errors.
        posterior: the filter at each series' end, ready for pricing or for online updates.
        fitted_to: `history`, or `quotes` for parameters implied by market prices.
        data: what the reader reported about the file.
    """

    model: Model
    status: str
    log_likelihood: float
    stderr: dict[str, Any]
    labels: list[str]
    covariance: np.ndarray
    n_parameters: int
    n_series: int
    n_observations: int
    steps: int
    warnings: list[str]
    sandwich_stderr: dict[str, Any] | None = None
    residuals: np.ndarray | None = None
    ks: KSTest | None = None
    posterior: Any = None
    penalised: bool = False
    fitted_to: str = "history"
    data: dict[str, Any] = field(default_factory=dict)
    columns: list[dict[str, Any]] | None = None

    @property
    def params(self) -> dict[str, Any]:
        return {name: np.asarray(x)[()] for name, x in self.model.parameters().items()}

    @property
    def converged(self) -> bool:
        """Whether the search reached the best likelihood, on a boundary or not."""
        return self.status in SOUND

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return math.log(max(self.n_observations, 1)) * self.n_parameters - 2 * self.log_likelihood

    def intervals(self, level: float = 0.95, *, sandwich: bool = False) -> dict[str, tuple]:
        """Wald intervals `(low, high)`, on the log scale for parameters that cannot change sign."""
        stderr = self.sandwich_stderr if sandwich else self.stderr
        if stderr is None:
            raise InputError("sandwich errors need a pooled fit of more series than parameters")
        z = normal_quantile(level)
        return {
            name: self.model.constraints[name].interval(value, z * stderr[name])
            for name, value in self.params.items()
        }

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """One row per entry of the parameters: estimate, stderr, and an interval's low and high."""
        low, high = (flat(ends) for ends in zip(*self.intervals(level).values(), strict=True))
        columns = {"estimate": flat(self.params.values()), "stderr": flat(self.stderr.values())}
        labels = Layout.of(self.model).labels()
        return pd.DataFrame({"parameter": labels, **columns, "low": low, "high": high})

    def summary(self) -> str:
        """Estimates, errors, intervals, criteria and warnings, as text."""
        from calibration.report.summary import summarise

        return summarise(self)

    def save(self, path: str | Path) -> None:
        """Write versioned JSON, atomically. `calibration.load` reads it back."""
        from calibration.storage import save

        save(self, path)

    def _repr_html_(self) -> str:
        from calibration.report.page import fit_fragment

        return fit_fragment(self)

    def __repr__(self) -> str:
        name = type(self.model).__name__
        return f"<Fit of {name}: {self.status}, log-likelihood {self.log_likelihood:.3f}>"


@dataclass(frozen=True, eq=False, repr=False)
class Fits(Sequence[Fit]):
    """One fit per series, in the order of the data."""

    fits: list[Fit]
    ids: list[str]

    def __len__(self) -> int:
        return len(self.fits)

    def __getitem__(self, index: Any) -> Any:
        return self.fits[index]

    @property
    def model(self) -> Model:
        """A model with one row of parameters per series."""
        return jax.tree.map(lambda *rows: np.stack(rows), *(fit.model for fit in self.fits))

    def table(self) -> pd.DataFrame:
        """One row per series: id, status, loglik, the parameters, then their standard errors."""
        layout = Layout.of(self.fits[0].model)
        return estimates_table(
            layout,
            self.ids,
            [fit.status for fit in self.fits],
            [fit.log_likelihood for fit in self.fits],
            layout.flatten(self.model),
            np.array([flat(fit.stderr.values()) for fit in self.fits]),
        )

    def summary(self) -> str:
        return table_summary(self.table())

    def save(self, path: str | Path) -> None:
        """Write versioned JSON, atomically. `calibration.load` reads it back."""
        from calibration.storage import save

        save(self, path)

    def _repr_html_(self) -> str:
        from calibration.report.page import many_fragment

        return many_fragment(self)

    def __repr__(self) -> str:
        return f"<Fits of {len(self)} series>"


def estimates_table(
    layout: Layout, ids: Any, status: Any, loglik: Any, natural: np.ndarray, stderr: np.ndarray
) -> pd.DataFrame:
    labels = layout.labels()
    columns = {"id": ids, "status": status, "loglik": loglik}
    columns |= dict(zip(labels, natural.T, strict=True))
    return pd.DataFrame(columns | {f"{x}_stderr": e for x, e in zip(labels, stderr.T, strict=True)})


def table_summary(table: pd.DataFrame) -> str:
    counts = ", ".join(f"{n} {status}" for status, n in table["status"].value_counts().items())
    return (
        f"{len(table)} fits: {counts}\n\n{table.to_string(index=False, max_rows=20, max_cols=12)}"
    )


def normal_quantile(level: float) -> float:
    """Half-width, in standard errors, of a two-sided interval."""
    if not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, got {level}")
    return float(ndtri((1 + level) / 2))
