"""What a calibration found."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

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
class Estimate:
    """The numbers of a `Fit`, which has their description."""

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
    name: str | None = None
    folder: Path | None = None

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


def normal_quantile(level: float) -> float:
    """Half-width, in standard errors, of a two-sided interval."""
    if not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, got {level}")
    return float(ndtri((1 + level) / 2))
