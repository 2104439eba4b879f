"""A fit together with what lies beside it on disk: its data, and any sample of its parameters."""

import os
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from calibration.catalogue.loading import Kind, load, model_from
from calibration.catalogue.registry import form_of
from calibration.data.dataset import Dataset, as_dataset
from calibration.results import storage
from calibration.results.fit import Fit
from calibration.results.sample import SAMPLE_FILE, Sample, sample_from
from jfilter import InputError
from jfilter.core.layout import flat
from jfilter.core.steps import Observations

Source: TypeAlias = Fit | str | Path


class Fitted(NamedTuple):
    fit: Fit
    folder: Path | None

    def data(self, given: Dataset | Observations | str | Path | None = None) -> Dataset:
        """The fit's data: those `given`, or a file read as the fit's was, by default its own."""
        if self.fit.fitted_to != "history":
            raise InputError("this needs a fit to history, and not one to quotes")
        if given is None or isinstance(given, str | Path):
            dataset = self._read(given)
        else:
            dataset = as_dataset(given)
        sizes = len(dataset.observations), int(dataset.counts.sum())
        own = self.fit.n_series, self.fit.n_observations
        if sizes != own or not dataset.is_that_of(self.fit.data):
            raise InputError("these are not the data that were fitted; give those as --data")
        return dataset

    def _read(self, given: str | Path | None) -> Dataset:
        source = self.fit.data.get("source", {})
        named = source.get("files", {}) if self.folder else {}
        files = {k: os.path.normpath((self.folder or Path()) / x) for k, x in named.items()}
        own = files.pop("data", None)
        if (file := given or own) is None:
            raise InputError("the fit does not hold its data, so give them as --data")
        if given is None and not os.path.exists(file):
            raise InputError(f"the fit's data are no longer at {file}; give them as --data")
        form, options = form_of(self.fit.model), source.get("options", {}) | files
        graded = None if {"scale", "notches"} & options.keys() else self.fit.model
        reading = form.options(options, graded, self.fit.data.get("labels"))
        return form.reader(self.fit.model)(file, **reading)

    def owns(self, sample: Sample) -> bool:
        """Whether a sample was drawn for this very fit."""
        mine, theirs = (flat(x.parameters().values()) for x in (self.fit.model, sample.estimate))
        same = mine.shape == theirs.shape and np.allclose(mine, theirs, rtol=1e-9, atol=0)
        prints = sample.fingerprint, self.fit.data.get("fingerprint")
        return same and (None in prints or prints[0] == prints[1])

    def saved_sample(self) -> Sample | None:
        """The one beside the fit. One that is left from an earlier fit is refused."""
        if self.folder is None or not (path := self.folder / SAMPLE_FILE).is_file():
            return None
        record, sample = storage.read_result(path), None
        if record.get("model") == self.fit.name:
            sample = sample_from(
                record, lambda: model_from(record, str(path), self.fit.model), path
            )
        if sample is None or not self.owns(sample):
            raise InputError(f"{path} is of another fit; run `jfilter sample` again, or remove it")
        return sample


def fitted(source: Source, model: Kind = None) -> Fitted:
    """From a fit, or from its file or folder. `model` is as in `load`."""
    if isinstance(source, Fit):
        return Fitted(source, source.folder)
    if not isinstance(source, str | Path):
        raise InputError(f"expected one fit, or its folder; got {type(source).__name__}")
    loaded = load(source, model)
    if not isinstance(fit := getattr(loaded, "fit", loaded), Fit):
        raise InputError(f"{source} must hold a single or pooled fit")
    return Fitted(fit, Path(source) if Path(source).is_dir() else Path(source).parent)
