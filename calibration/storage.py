"""Fits as versioned JSON."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from calibration import catalogue
from calibration.data.writing import write_atomically
from calibration.fitting.innovations import overall_rmse
from calibration.fitting.result import Fit, Fits, KSTest
from calibration.params import from_params, plain, read_json, to_params
from jfilter import InputError, Model

FORMAT = 1
FIT_FILE, FILTER_FILE = "fit.json", "filter.json"
_AS_IS = (
    "status",
    "warnings",
    "labels",
    "n_parameters",
    "n_series",
    "n_observations",
    "steps",
    "penalised",
    "fitted_to",
    "data",
)


def heading(kind: str, model: Model) -> dict[str, Any]:
    """The keys that every saved result begins with."""
    params, settings = to_params(model)
    name = catalogue.name_of(model)
    return {"format": FORMAT, "kind": kind, "model": name, "params": params, "settings": settings}


def fit_record(fit: Fit, whole: bool = True) -> dict[str, Any]:
    """The JSON object of a fit; without its bulky parts unless `whole`."""
    record = {
        "loglik": fit.log_likelihood,
        "stderr": fit.stderr,
        "sandwich_stderr": fit.sandwich_stderr,
        "intervals": {
            name: dict(zip(("low", "high"), x, strict=True)) for name, x in fit.intervals().items()
        },
        "aic": fit.aic,
        "bic": fit.bic,
        "ks": fit.ks and fit.ks._asdict(),
        **(event_count(fit.model, fit.n_observations) if fit.fitted_to == "history" else {}),
        **{name: getattr(fit, name) for name in _AS_IS},
    }
    if fit.columns:
        record["columns"], record["rmse"] = fit.columns, overall_rmse(fit.columns)
    if whole:
        record["covariance"], record["residuals"] = fit.covariance, fit.residuals
        record["posterior"] = posterior_record(fit.posterior)
    return heading("fit", fit.model) | plain(record)


def event_count(model: Model, count: int) -> dict[str, int]:
    return {"n_events": count} if model.observes.noun == "events" else {}


def posterior_record(posterior: Any) -> dict[str, Any] | None:
    kinds = [name for name, kind in catalogue.POSTERIORS.items() if type(posterior) is kind]
    if not kinds:
        return None
    fields = {field.name: getattr(posterior, field.name) for field in dataclasses.fields(posterior)}
    return {"kind": kinds[0], **plain({name: x for name, x in fields.items() if x is not None})}


def write_json(record: dict[str, Any], path: str | Path) -> None:
    lines = [f" {json.dumps(key)}: {json.dumps(x, allow_nan=False)}" for key, x in record.items()]
    write_atomically(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def save(result: Fit | Fits, path: str | Path) -> None:
    if isinstance(result, Fit):
        record = fit_record(result)
    else:
        fits = [fit_record(fit) for fit in result]
        record = {"format": FORMAT, "kind": "fits", "ids": result.ids, "fits": fits}
    write_json(record, Path(path) / FIT_FILE if Path(path).is_dir() else path)


def load(path: str | Path, model: Any = None) -> Any:
    """Read a saved `Fit` or `Fits`, from its file or from the folder that holds `fit.json`.

    The folder of a batch job gives its `Job`.

    For a model that jfilter does not ship, or one built from functions, pass its class or an
    instance as `model`: a file never names code to run.
    """
    from calibration.jobs.folder import MANIFEST
    from calibration.jobs.result import load_job

    if (Path(path) / MANIFEST).is_file():
        return load_job(Path(path), model)
    record = read_result(Path(path) / FIT_FILE if Path(path).is_dir() else path)
    if record.get("kind") not in ("fit", "fits"):
        raise InputError(f"{path} is not a saved fit")
    try:
        if record["kind"] == "fit":
            return _fit(record, model, str(path))
        return Fits([_fit(one, model, str(path)) for one in record["fits"]], record["ids"])
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged or incomplete: {error}") from None


def read_result(path: str | Path) -> dict[str, Any]:
    """A JSON object that may be a saved result. In a folder, the newest one is meant."""
    if Path(path).is_dir():
        found = [Path(path) / name for name in (FIT_FILE, FILTER_FILE)]
        if not (found := [file for file in found if file.is_file()]):
            raise InputError(f"{path} holds no {FIT_FILE} or {FILTER_FILE}")
        path = max(found, key=lambda file: file.stat().st_mtime_ns)
    record = read_json(path)
    check_format(record.get("format", FORMAT), path)
    return record


def check_format(number: Any, path: str | Path) -> None:
    if number != FORMAT:
        raise InputError(
            f"{path} has format {number!r}, and this version reads format {FORMAT}; upgrade jfilter"
        )


def model_from(record: dict[str, Any], source: str, kind: Any = None) -> Model:
    kind = kind or catalogue.form_named(record["model"]).model
    if not isinstance(record["params"], dict):
        return from_params(kind, record["params"], source)
    return from_params(kind, record["params"] | record.get("settings", {}), source)


def posterior_from(record: dict[str, Any] | None) -> Any:
    if record is None:
        return None
    fields = {name: _floats(x, np.nan) for name, x in record.items() if name != "kind"}
    return catalogue.POSTERIORS[record["kind"]](**fields)


def _floats(value: Any, null: float) -> Any:
    array = np.array(value, dtype=np.float64)
    return np.where(np.isnan(array), null, array)[()]


def _fit(record: dict[str, Any], kind: Any, source: str) -> Fit:
    def errors(key: str) -> Any:
        return record[key] and {name: _floats(x, np.inf) for name, x in record[key].items()}

    size, residuals = len(record["labels"]), record.get("residuals")
    return Fit(
        model=model_from(record, source, kind),
        log_likelihood=float(_floats(record["loglik"], np.nan)),
        stderr=errors("stderr"),
        sandwich_stderr=errors("sandwich_stderr"),
        covariance=_floats(record["covariance"], np.nan).reshape(size, size),
        residuals=None if residuals is None else _floats(residuals, np.nan),
        ks=record["ks"] and KSTest(**record["ks"]),
        columns=record.get("columns"),
        posterior=posterior_from(record["posterior"]),
        **{name: record[name] for name in _AS_IS},
    )
