"""Saved results back into objects. A file gives a name, which only the registry turns to code."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calibration.catalogue.registry import form_named, form_of, name_of
from calibration.results import storage
from calibration.results.estimate import KSTest
from calibration.results.fit import Fit, Fits
from calibration.results.job import MANIFEST, RESULTS, Job
from calibration.results.params import from_params
from calibration.results.sample import sample_from
from calibration.results.storage import FIT_FILE, floats, posterior_from, read_result
from jfilter.core.model import Model
from jfilter.core.status import InputError

Kind = type[Model] | Model | None


def load(path: str | Path, model: Kind = None) -> Any:
    """Read a saved `Fit` or `Fits`, from its file or from the folder that holds `fit.json`.

    The folder of a batch job gives its `Job`, and the file of a `Sample` gives that.

    For a model that is not registered, or one built from functions, pass its class or an
    instance as `model`: a file never names code to run.
    """
    if (Path(path) / MANIFEST).is_file():
        return load_job(Path(path), model)
    record = read_result(Path(path) / FIT_FILE if Path(path).is_dir() else path)
    if record.get("kind") == "sample":
        return sample_from(record, lambda: model_from(record, str(path), model), path)
    if record.get("kind") not in ("fit", "fits"):
        raise InputError(f"{path} is not a saved fit")
    try:
        if record["kind"] == "fit":
            return _fit(record, model, str(path))
        return Fits([_fit(one, model, str(path)) for one in record["fits"]], record["ids"])
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged or incomplete: {error}") from None


def model_from(record: dict[str, Any], source: str, kind: Kind = None) -> Model:
    kind = kind or form_named(record["model"]).model
    if not isinstance(record["params"], dict):
        return from_params(kind, record["params"], source)
    return from_params(kind, record["params"] | record.get("settings", {}), source)


def _fit(record: dict[str, Any], kind: Kind, source: str) -> Fit:
    def errors(key: str) -> Any:
        return record[key] and {name: floats(x, np.inf) for name, x in record[key].items()}

    size, residuals = len(record["labels"]), record.get("residuals")
    model = model_from(record, source, kind)
    return Fit(
        model=model,
        name=record["model"],
        folder=(Path(source) if Path(source).is_dir() else Path(source).parent).absolute(),
        log_likelihood=float(floats(record["loglik"], np.nan)),
        stderr=errors("stderr"),
        sandwich_stderr=errors("sandwich_stderr"),
        covariance=floats(record["covariance"], np.nan).reshape(size, size),
        residuals=None if residuals is None else floats(residuals, np.nan),
        ks=record["ks"] and KSTest(**record["ks"]),
        columns=record.get("columns"),
        posterior=posterior_from(record["posterior"], form_of(model).posterior),
        **{name: record[name] for name in storage.AS_IS},
    )


def load_job(folder: Path, model: Kind = None) -> Job:
    manifest = storage.read_result(folder / MANIFEST)
    if manifest.get("status") != "finished":
        raise InputError(f"the job in {folder} has not finished; run it again to resume")
    try:
        results = pd.read_parquet(folder / f"{RESULTS}.parquet")
    except (OSError, ValueError):
        raise InputError(f"{folder} lacks its results; run the job again to restore them") from None
    pooled = manifest["options"].get("pooled") and "rolling" not in manifest["options"]
    return Job(results, manifest, load(folder / storage.FIT_FILE, model) if pooled else None)


class Saved(NamedTuple):
    """A fit or a filter run that has a posterior."""

    kind: str
    name: str
    model: Model
    posterior: Any
    status: str
    fitted_to: str | None
    data: dict[str, Any]


def with_posterior(result: Fit | str | Path, kind: Kind = None) -> Saved:
    """From a fit, a file, or a folder, where the newest result is meant."""
    if isinstance(result, Fit):
        kept = result.posterior, result.status, result.fitted_to, result.data
        found = Saved("fit", name_of(result.model), result.model, *kept)
    elif (record := read_result(result)).get("kind") in ("fit", "filter"):
        model = model_from(record, str(result), kind)
        posterior = posterior_from(record.get("posterior"), form_of(model).posterior)
        kept = posterior, record["status"], record["fitted_to"], record["data"]
        found = Saved(record["kind"], record["model"], model, *kept)
    else:
        raise InputError(f"{result} holds no posterior; save a fit or a filter run with --out")
    if found.posterior is None:
        raise InputError(f"{result} holds no posterior; see its status and warnings")
    return found
