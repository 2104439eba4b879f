"""`Report`: a result's tables, plots and page."""

from functools import cached_property
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np
import pandas as pd

import jfilter as jf
from calibration.catalogue.registry import name_of
from calibration.data.dataset import Dataset, as_dataset
from calibration.data.writing import write_atomically, write_table
from calibration.pricing.prices import pricer_for
from calibration.report import rolling, sections, states
from calibration.report.states import States
from calibration.results import page, summary
from calibration.results.fit import Fit, Fits, with_reasons
from calibration.results.job import Job
from calibration.results.page import Section
from jfilter.core.arrays import take
from jfilter.core.steps import Observations

PAGE = "report.html"


class Report:
    """Tables, plots and one self-contained page. Each is computed when it is first asked for.

    Args:
        result: a `Fit`, `Fits` or `Job`; or a model, for its filter at given parameters.
        data: the observations or `Dataset`. Without them there are no states.
        points: times in each series' window. The default is 501, or fewer with many series.
    """

    def __init__(
        self,
        result: Fit | Fits | Job | jf.Model,
        data: Dataset | Observations | None = None,
        *,
        points: int | None = None,
    ) -> None:
        if not isinstance(result, Fit | Fits | Job | jf.Model):
            raise jf.InputError(f"expected a fit, a job or a model, got {type(result).__name__}")
        if points is not None and not 2 <= points <= 100_000:
            raise jf.InputError(f"points must be from 2 to 100,000, got {points}")
        self._job = result if isinstance(result, Job) else None
        self._result: Any = result.fit or result if isinstance(result, Job) else result
        self._fit = self._result if isinstance(self._result, Fit) else None
        self._model: Any = getattr(self._result, "model", self._result)
        self._data, self._points = None if data is None else as_dataset(data), points
        if self._data is not None:
            if isinstance(self._model, Job):
                raise jf.InputError("the report of a job of separate fits takes no data")
            self._model.check(self._data.observations)
            if self._fit and not self._data.is_that_of(self._fit.data):
                raise jf.InputError("the fit is of other data; report on `fit.model` instead")
        elif isinstance(result, jf.Model):
            raise jf.InputError("the report of a model needs data")

    def states(self, *, smoothed: bool = True) -> pd.DataFrame:
        """One row for each series and time: the filtered state, then any `smoothed_` columns."""
        if self._data is None:
            raise jf.InputError("give the report its data to have states")
        return states.state_table(self._data, *(self._paths if smoothed else self._filtered)[:2])

    def curves(self) -> pd.DataFrame:
        """By series, grade and horizon: `survival` and `spread`, or `zero_yield`."""
        return self._curves_of(None)

    def figures(self) -> dict[str, Any]:
        """The page's matplotlib figures, by caption."""
        return {caption: x for part in self._sections for caption, x in part.figures}

    def html(self) -> str:
        return page.render(self._title(), self._sections)

    def save(self, folder: str | Path) -> None:
        """Write `report.html` and, given data, `states.csv`."""
        if self._data is not None:
            write_table(self.states(), Path(folder) / states.FILE)
        write_atomically(Path(folder) / PAGE, self.html().encode(errors="replace"))

    def _repr_html_(self) -> str:
        return page.render(self._title(), self._sections, whole=False)

    def _title(self) -> str:
        if self._fit:
            return summary.headline(self._fit)
        if isinstance(self._result, jf.Model):
            return f"{type(self._model).__name__} at given parameters"
        name = self._job.manifest["model"] if self._job else name_of(self._model)
        return f"{len(self._result.table()):,} fits of {name}"

    @cached_property
    def _filtered(self) -> tuple[np.ndarray, States, list[str]]:
        """Times, the state at them, and notes."""
        data = cast(Dataset, self._data)
        at = states.even_times(self._model, data.observations, self._points)
        with jax.enable_x64(True):
            return at, *states.trajectory(self._model, data, at, False)

    @cached_property
    def _paths(self) -> tuple[np.ndarray, States, list[str]]:
        (at, state, notes), data = self._filtered, cast(Dataset, self._data)
        with jax.enable_x64(True):
            smoothed, more = states.trajectory(self._model, data, at, True)
        return at, state | {states.SMOOTHED + k: x for k, x in smoothed.items()}, notes + more

    def _curves_of(self, most: int | None) -> pd.DataFrame:
        data, posterior = self._data, self._fit.posterior if self._fit else None
        about = data.describe([]) if data else self._fit.data if self._fit else {}
        ids = data.ids if data else about.get("ids")
        observations = data.observations[:most] if data else None
        with jax.enable_x64(True):
            if posterior is not None:
                model, posterior = self._model, take(posterior, slice(most))
            elif data and observations:
                model = take(self._model.broadcast(len(data.observations)), slice(most))
                posterior = jax.device_get(jf.filter(model, observations).posterior)
            else:
                raise jf.InputError("the result has no posterior")
            return pricer_for(model, posterior, ids and ids[:most], about).curves(observations)

    @cached_property
    def _sections(self) -> list[Section]:
        fit, data, job = self._fit, self._data, self._job
        about = data.describe([]) if data else fit.data if fit else {}
        about = job.manifest["data"] | {"warnings": job.manifest["warnings"]} if job else about
        warnings = [*(fit.warnings if fit else data.warnings if data else [])]
        warnings += about.get("warnings", []) + (self._paths[2] if data else [])
        parts = [page.warned(list(dict.fromkeys(warnings))), *self._estimates()]
        if data:
            parts.append(sections.history(self._model, data, *self._paths[:2]))
        if fit:
            parts.append(sections.checks(fit))
        if data or (fit and fit.posterior is not None):
            parts.append(self._outlook())
        return [*parts, Section("How the data were read", about.get("notes") or [])]

    def _estimates(self) -> list[Section]:
        if self._fit:
            failures = page.many(self._job.table())[2:] if self._job else []
            return [page.estimates(self._fit), *failures]
        if isinstance(self._result, jf.Model):
            return [sections.parameters(self._model)]
        if self._job and self._job.rolling:
            return rolling.sections(self._job)
        return sections.distributions(
            with_reasons(self._result) if isinstance(self._result, Fits) else self._result.table()
        )

    def _outlook(self) -> Section:
        try:
            table = self._curves_of(sections.SHOWN)
        except jf.InputError as error:
            return Section("Curves", [f"There are none here: {error}."])
        fit = self._result[0] if isinstance(self._result, Fits) else self._fit
        return sections.outlook(self._model, table, fit.fitted_to if fit else None)
