"""`Report`: a result's tables, plots and page."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import jax
import numpy as np
import pandas as pd

import jfilter as jf
from calibration.catalogue.registry import form_of, name_of
from calibration.data.dataset import Dataset, as_dataset
from calibration.data.writing import write_atomically, write_table
from calibration.forecasting import inputs, panels, routes
from calibration.forecasting.book import Book
from calibration.forecasting.results import BACKTEST_FILE, Backtest
from calibration.pricing.prices import pricer_for
from calibration.report import obligors, outlook, rolling, sections, states
from calibration.report.states import States
from calibration.results import page, summary
from calibration.results.fit import Fit, Fits, with_reasons
from calibration.results.job import Job
from calibration.results.page import Section
from calibration.results.params import to_params
from jfilter.core.arrays import cast as cast_floats
from jfilter.core.arrays import take
from jfilter.core.results import Posterior
from jfilter.core.steps import Observations

PAGE = "report.html"


class Report:
    """Tables, plots and one self-contained page. Each is computed when it is first asked for.

    Args:
        result: a `Fit`, `Fits`, `Job` or `Backtest`; or a model, to filter at given parameters.
        data: the observations or `Dataset`. Without them there are no states.
        points: times in each series' window. The default is 501, or fewer with many series.
        backtest: of the same model and data, to show after the forecast.
        horizons: of the default probabilities of a panel's obligors.
    """

    def __init__(
        self,
        result: Fit | Fits | Job | Backtest | jf.Model,
        data: Dataset | Observations | None = None,
        *,
        points: int | None = None,
        backtest: Backtest | None = None,
        horizons: Sequence[float] = obligors.HORIZONS,
    ) -> None:
        if not isinstance(result, Fit | Fits | Job | Backtest | jf.Model):
            raise jf.InputError(f"expected a fit, a job or a model, got {type(result).__name__}")
        if points is not None and not 2 <= points <= 100_000:
            raise jf.InputError(f"points must be from 2 to 100,000, got {points}")
        self._horizons = horizons
        self._job = result if isinstance(result, Job) else None
        self._result: Any = result.fit or result if isinstance(result, Job) else result
        self._fit = self._result if isinstance(self._result, Fit) else None
        self._model: Any = getattr(self._result, "model", self._result)
        self._data, self._points = None if data is None else as_dataset(data), points
        if self._data is not None:
            if isinstance(self._model, Job | Backtest):
                raise jf.InputError("the report of a backtest, or of separate fits, takes no data")
            self._model.check(self._data.observations)
            if self._fit and not self._data.is_that_of(self._fit.data):
                raise jf.InputError("the fit is of other data; report on `fit.model` instead")
        elif isinstance(result, jf.Model):
            raise jf.InputError("the report of a model needs data")
        if backtest is not None and not self._owns(backtest):
            raise jf.InputError("the backtest is of another model, or of other data")
        self._backtest = result if isinstance(result, Backtest) else backtest

    def _owns(self, backtest: Backtest) -> bool:
        return isinstance(self._model, jf.Model) and belongs(backtest, self._model, self._about)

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
        return {caption: x for part in self._page(self._backtest) for caption, x in part.figures}

    def html(self) -> str:
        return page.render(self._title(), self._page(self._backtest))

    def save(self, folder: str | Path) -> None:
        """Write `report.html` and, given data, `states.csv`.

        The page takes in a backtest of the same model and data that is saved in the folder.
        """
        backtest = self._backtest
        if backtest is None and (Path(folder) / BACKTEST_FILE).is_file():
            backtest = found if self._owns(found := Backtest.load(folder)) else None
        if self._data is not None:
            write_table(self.states(), Path(folder) / states.FILE)
        if self._obligors is not None:
            write_table(self._obligors, Path(folder) / obligors.FILE)
        content = page.render(self._title(), self._page(backtest))
        write_atomically(Path(folder) / PAGE, content.encode(errors="replace"))

    def _repr_html_(self) -> str:
        return page.render(self._title(), self._page(self._backtest), whole=False)

    def _title(self) -> str:
        if self._fit:
            return summary.headline(self._fit)
        if isinstance(self._result, Backtest):
            return f"Backtest of {self._result.record['model']}"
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

    @cached_property
    def _about(self) -> dict[str, Any]:
        """What the reader reported, with the facts of each series."""
        if self._data:
            return self._data.describe(range(len(self._data.observations)))
        return self._fit.data if self._fit else {}

    @cached_property
    def _obligors(self) -> pd.DataFrame | None:
        if self._data is None or not isinstance(self._model, panels.HasObligors):
            return None
        model = cast(jf.Model, self._model)
        return obligors.default_probabilities(model, self._data, self._horizons)

    def _final(self, most: int | None) -> tuple[jf.Model, Posterior]:
        """The model and the posterior at the end of the first series."""
        if self._fit and self._fit.posterior is not None:
            return self._model, take(self._fit.posterior, slice(most))
        if not self._data:
            raise jf.InputError("the result has no posterior")
        observations = self._data.observations
        model = take(self._model.broadcast(len(observations)), slice(most))
        return model, jax.device_get(jf.filter(model, observations[:most]).posterior)

    def _curves_of(self, most: int | None) -> pd.DataFrame:
        ids = self._about.get("ids")
        observations = self._data.observations[:most] if self._data else None
        with jax.enable_x64(True):
            pricer = pricer_for(*self._final(most), ids and ids[:most], self._about)
            return pricer.curves(observations)

    def _page(self, backtest: Backtest | None) -> list[Section]:
        """The answer comes first, and then the evidence for it."""
        lead, evidence = self._sections
        return [*lead, *([outlook.backtested(backtest)] if backtest else []), *evidence]

    @cached_property
    def _sections(self) -> tuple[list[Section], list[Section]]:
        fit, data, job = self._fit, self._data, self._job
        if isinstance(self._result, Backtest):
            return [], []
        about = (
            job.manifest["data"] | {"warnings": job.manifest["warnings"]} if job else self._about
        )
        warnings = [*(fit.warnings if fit else data.warnings if data else [])]
        warnings += about.get("warnings", []) + (self._paths[2] if data else [])
        lead, evidence = [page.warned(list(dict.fromkeys(warnings)))], self._estimates()
        if data:
            evidence.append(sections.history(self._model, data, *self._paths[:2]))
        if fit:
            evidence.append(sections.checks(fit))
        if data or (fit and fit.posterior is not None):
            lead.append(self._today())
            books = self._books()
            if books is None:
                lead.append(self._outlook())
            else:
                lead.append(self._coming(books))
                if self._obligors is not None:
                    evidence.insert(0, obligors.section(self._obligors))
                elif self._is_per_name(books):
                    evidence.append(self._outlook())
        return lead, [*evidence, Section("How the data were read", about.get("notes") or [])]

    def _names(self, count: int) -> list[str]:
        return (self._about.get("ids") or [*map(str, range(count))])[:count]

    def _today(self) -> Section:
        if self._data:
            at, path, _ = self._filtered
            times, state = at[: sections.SHOWN, -1], {k: x[:, -1] for k, x in path.items()}
        else:
            with jax.enable_x64(True):
                model, posterior = self._final(sections.SHOWN)
                found = form_of(model).state(model, posterior)
            times, state = np.asarray(posterior.time), {k: np.asarray(x) for k, x in found.items()}
        return outlook.today(state, self._names(len(times)), times, self._about.get("origin"))

    def _books(self) -> list[Book] | None:
        """Those of the first series; None unless the model is of defaults among many names."""
        try:
            routes.check(self._model)
        except jf.InputError:
            return None
        if routes.is_one_name(self._model) or inputs.is_quoted(self._model, self._about):
            return None
        if self._data and isinstance(self._model, panels.HasObligors):
            shown = self._data.observations[: sections.SHOWN]
            return [replace(x, losses=None) for x in panels.books_at(shown, shown.end)]
        return (inputs.own_books(self._model, self._about, 0) or [])[: sections.SHOWN]

    def _is_per_name(self, books: list[Book]) -> bool:
        """A whole population has no spread. Without their books, events may be of one."""
        return not inputs.is_population(books) if books else self._model.observes is not jf.Events

    def _coming(self, books: list[Book]) -> Section:
        try:
            if not books:
                raise jf.InputError("the result does not say what was at risk; give it its data")
            with jax.enable_x64(True):
                model, posterior = cast_floats(self._final(len(books)), np.float64)
                if np.isnan(posterior.mean).any():
                    raise jf.InputError("the filter fails")
                data = self._data and self._data.observations
                window = float(np.max(data.end - data.start)) if data else 6.0
                names = self._names(len(books))
                return outlook.coming(model, posterior, books, names, self._about, window)
        except jf.InputError as error:
            return Section("Coming defaults", [f"There is no forecast here: {error}."])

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


def belongs(backtest: Backtest, model: jf.Model, about: dict[str, Any]) -> bool:
    """Whether a backtest is of this form of model, and of the data described."""
    record, (params, _) = backtest.record, to_params(model)
    shapes = ({k: np.shape(x) for k, x in own.items()} for own in (record["params"], params))
    alike = record["model"] == name_of(model) and next(shapes) == next(shapes)
    return alike and record["data"]["fingerprint"] == about.get("fingerprint")
