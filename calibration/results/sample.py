"""`Sample`: draws from the parameters' posterior, and their saved form."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calibration.keywords import worded
from calibration.results import storage
from calibration.results.estimate import normal_quantile
from calibration.results.params import plain
from calibration.results.summary import columns, figure, paragraph
from jfilter import InputError, Model
from jfilter.core.layout import Layout

if TYPE_CHECKING:
    from arviz import InferenceData

SAMPLE_FILE = "sample.json"
_AS_IS = "status", "priors", "options", "fingerprint", "warnings"


def optional(name: str) -> ModuleType:
    """A package of the extra `bayes`."""
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(
            f"this needs the package {name} ({error}); install jfilter with its extra, as in "
            'pip install ".[bayes]"'
        ) from None


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """The result of `sample`.

    Attributes:
        estimate, name: the model of the fit that it belongs to, and its name in the registry.
        status: `converged`; or `not_converged` if an R-hat is above 1.05, more than 1% of the
            trajectories diverged, or the filter failed at a draw.
        priors: of each free entry, as text.
        values: [chains, draws, P] all entries of the parameters; `params` has them by name.
        diagnostics: for each free entry `rhat`, the rank-normalised split R-hat, and the effective
            sample sizes `ess_bulk` and `ess_tail`.
        statistics: [chains, draws] `lp`, the log density; `diverging`, `energy` and `n_steps`.
        options: of the run.
        fingerprint: of the data.
    """

    estimate: Model
    name: str
    status: str
    priors: dict[str, str]
    values: np.ndarray
    diagnostics: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    options: dict[str, float]
    fingerprint: str | None
    warnings: list[str]

    @property
    def params(self) -> dict[str, np.ndarray]:
        """Each parameter's draws, [chains, draws, ...]."""
        return Layout.of(self.estimate).unflatten(self.values)

    @property
    def model(self) -> Model:
        """With a row of parameters for each draw, chain after chain."""
        rows = self.values.reshape(-1, self.values.shape[-1])
        return Layout.of(self.estimate).build(self.estimate, rows)

    @property
    def divergences(self) -> int:
        return int(self.statistics["diverging"].sum())

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each free entry. `low` and `high` leave equal tails outside the `level`."""
        normal_quantile(level)
        labels = Layout.of(self.estimate).labels()
        free = self.values[..., [labels.index(x) for x in self.priors]].reshape(
            -1, len(self.priors)
        )
        points = np.quantile(free, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
        found = {"parameter": list(self.priors), "mean": free.mean(axis=0), "sd": free.std(axis=0)}
        found |= dict(zip(("median", "low", "high"), points, strict=True))
        return pd.DataFrame(found | self.diagnostics | {"prior": list(self.priors.values())})

    def summary(self, warnings: bool = True) -> str:
        """Medians, intervals, diagnostics and priors, as text."""
        rows = [["parameter", "prior", "median", "95% interval", "R-hat", "bulk ESS", "tail ESS"]]
        for x in self.table().to_dict("records"):
            interval = f"{figure(x['low'])} to {figure(x['high'])}"
            checks = f"{x['rhat']:.3f}", f"{x['ess_bulk']:.0f}", f"{x['ess_tail']:.0f}"
            rows.append([x["parameter"], x["prior"], figure(x["median"]), interval, *checks])
        chains, draws, _ = self.values.shape
        heading = (
            f"Posterior of {type(self.estimate).__name__}, {chains} chains of {draws:,} draws, "
            f"{self.divergences} divergent: {self.status}"
        )
        notes = [paragraph("warning: ", worded(x)) for x in self.warnings] if warnings else []
        return "\n".join([heading, "", *columns(rows, 2), *[""] * bool(notes), *notes])

    def to_arviz(self) -> "InferenceData":
        """The parameters that move, and the sampler's statistics. It needs `arviz`."""
        moving = {label.partition("[")[0] for label in self.priors}
        posterior = {name: x for name, x in self.params.items() if name in moving}
        return optional("arviz").from_dict(posterior=posterior, sample_stats=self.statistics)

    def record(self, whole: bool = True) -> dict[str, Any]:
        """The JSON object; without the draws themselves unless `whole`."""
        found = {name: getattr(self, name) for name in _AS_IS}
        found |= dict(zip(("chains", "draws"), self.values.shape, strict=False))
        found |= {"divergences": self.divergences, "parameters": self.table().to_dict("records")}
        if whole:
            found |= {"values": self.values, "statistics": self.statistics}
        return storage.heading("sample", self.name, self.estimate) | plain(found)

    def save(self, path: str | Path) -> None:
        """Write versioned JSON. In the fit's folder, forecasts and prices will find it."""
        storage.write_json(self.record(), Path(path) / SAMPLE_FILE if Path(path).is_dir() else path)

    def __repr__(self) -> str:
        return self.summary()


def sample_from(record: dict[str, Any], estimate: Callable[[], Model], path: str | Path) -> Sample:
    """From its JSON object, and a function that builds the model in it."""
    try:
        model, values = estimate(), np.array(record["values"], dtype=np.float64)
        if values.ndim != 3 or values.shape[-1] != Layout.of(model).size:
            raise ValueError(f"the draws have shape {values.shape}")
        diagnostics = {
            name: storage.floats([row[name] for row in record["parameters"]], np.nan)
            for name in ("rhat", "ess_bulk", "ess_tail")
        }
        return Sample(
            estimate=model,
            name=record["model"],
            values=values,
            diagnostics=diagnostics,
            statistics={name: np.array(x) for name, x in record["statistics"].items()},
            **{name: record[name] for name in _AS_IS},
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged or incomplete: {error}") from None
