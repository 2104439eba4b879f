"""A registry entry: what the commands know of a model."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

import jfilter as jf
from calibration.catalogue.formats import Format, Labels
from calibration.data import wide
from calibration.data.dataset import Dataset
from calibration.data.table import Table
from calibration.keywords import words_errors
from jfilter.core.arrays import replace
from jfilter.core.protocols import starts_of
from jfilter.engines.bridge.bond import FitsPrices

State = Callable[[Any, Any], dict[str, Any]]  # from a model and its posteriors, to arrays by name


def set_options(options: dict[str, Any]) -> dict[str, Any]:
    """Without those that a command line leaves unset."""
    given = {k: x for k, x in options.items() if x is not None and x is not False}
    return {k: x for k, x in given.items() if not isinstance(x, list) or x}


@dataclass(frozen=True, eq=False)
class Form:
    """A model, as the commands, jobs and reports use it.

    Attributes:
        state: what a posterior says, as arrays with its leading axes.
        files: how its data are read and written; None if only Python can use it.
        shaped: from a `Dataset` to a model that fits it; None if the user must give --params.
        example, end: parameters as in --params, and a window to simulate them over.
        today: the optional parameter for the state at time zero, which a fit to quotes frees.
        posterior: its class, if jfilter does not ship it.
    """

    name: str
    model: type[jf.Model]
    state: State
    files: Format | None
    shaped: Callable[..., jf.Model] | None = None
    example: Mapping[str, Any] | None = None
    end: float = 6.0
    today: str | None = None
    posterior: type | None = None

    @property
    def format(self) -> Format:
        if self.files is None:
            raise jf.InputError(f"the model {self.name!r} has no file format; use it from Python")
        return self.files

    def accepted(self, function: Callable[..., Any], options: dict[str, Any]) -> dict[str, Any]:
        """The options that were given, all of which `function` must take."""
        given = set_options(options)
        for name in given.keys() - inspect.signature(function).parameters.keys():
            flag = name.replace("_", "-")
            of_quotes = name in ("rate", "curve", "shift", "trade_date", "grade")
            unless = ", unless it is fitted to --quotes" * of_quotes
            raise jf.InputError(f"--{flag} does not apply to the model {self.name!r}{unless}")
        return given

    def reader(self, model: jf.Model | None) -> Callable[..., Dataset]:
        return self.format.suiting(model).read

    def options(
        self, given: dict[str, Any], model: jf.Model | None, labels: Labels = None
    ) -> dict[str, Any]:
        """The reader's options. A `model`, and the `labels` saved with it, say what to expect."""
        files = self.format.suiting(model)
        options = self.accepted(files.read, given)
        return (
            files.implied
            | ({} if model is None else files.expecting(options, model, labels))
            | options
        )

    def lengthened(self, table: Table, options: dict[str, Any]) -> tuple[Table, dict[str, Any]]:
        """A table with a series in each column as a long one, and the options that then apply."""
        time, id, value = (options.get(name) for name in ("time", "id", "value"))
        likely = not id and self.format.looks_wide(table, options)
        table, id, value = wide.lengthen(table, time, id, value, self.format.value, likely)
        return table, options | set_options({"id": id, "value": value})

    def shape(self, states: int | None) -> dict[str, Any]:
        return self.accepted(self.shaped, {"states": states}) if self.shaped else {}

    @words_errors
    def guess(self, data: Dataset, **shape: int | None) -> jf.Model:
        """The model at the data's best starting values."""
        if issubclass(self.model, FitsPrices) and "face" in data.terms:
            return self.model.for_prices(data.observations, **data.terms)
        if self.shaped is None:
            bond = ", or for a bond's prices --prices, --face and --maturity"
            bond *= issubclass(self.model, FitsPrices)
            raise jf.InputError(f"the model {self.name!r} needs starting values in --params{bond}")
        model = self.shaped(data, **shape)
        model.check(data.observations)
        best = next(iter(starts_of(model, data.observations, True, 1)), {})
        return replace(model, **{k: x[0] for k, x in best.items() if k in model.parameters()})


def with_terms(model: jf.Model, data: Dataset) -> jf.Model:
    """The model with the recovery or the maturity that came with its data."""
    if "face" in data.terms:
        if not isinstance(model, FitsPrices):
            raise jf.InputError(f"{type(model).__name__} cannot take a bond's prices")
        return model.with_bond(**data.terms)
    if data.terms:
        model = replace(model, **{k: _like(getattr(model, k), x) for k, x in data.terms.items()})
        model.__post_init__()
    return model


def _like(old: object, new: float | str) -> np.ndarray | float | str:
    return np.full_like(old, new) if isinstance(old, np.ndarray) else new
