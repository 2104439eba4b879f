"""Results as versioned JSON."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

import jfilter as jf
from calibration.data.writing import write_atomically
from calibration.results.estimate import Estimate
from calibration.results.hazards import ratio_record
from calibration.results.params import plain, read_json, to_params
from calibration.results.summary import overall_rmse
from jfilter import InputError, Model
from jfilter.core.results import Posterior

FORMAT = 1
FIT_FILE, FILTER_FILE = "fit.json", "filter.json"
POSTERIORS = {
    "gamma_mixture": jf.GammaMixture,
    "states": jf.StateProbabilities,
    "cash_flow": jf.CashFlowLaw,
    "occupation": jf.OccupationLaw,
    "distance": jf.DistanceLaw,
    "factor": jf.FactorLaw,
    "gaussian": jf.Gaussian,
    "particles": jf.Particles,
    "nodes": jf.NodeLaw,
    "assets": jf.AssetLaw,
}
AS_IS = (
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


def heading(kind: str, name: str, model: Model) -> dict[str, Any]:
    """The keys that every saved result begins with."""
    params, settings = to_params(model)
    return {"format": FORMAT, "kind": kind, "model": name, "params": params, "settings": settings}


def fit_record(fit: Estimate, whole: bool = True) -> dict[str, Any]:
    """The JSON object of a fit; without its bulky parts unless `whole`."""
    record = {
        "loglik": fit.log_likelihood,
        "stderr": fit.stderr,
        "sandwich_stderr": fit.sandwich_stderr,
        "intervals": {name: {"low": x[0], "high": x[1]} for name, x in fit.intervals().items()},
        "aic": fit.aic,
        "bic": fit.bic,
        "ks": fit.ks and fit.ks._asdict(),
        **(event_count(fit.model, fit.n_observations) if fit.fitted_to == "history" else {}),
        **ratio_record(fit),
        **{name: getattr(fit, name) for name in AS_IS},
    }
    if fit.columns:
        record["columns"], record["rmse"] = fit.columns, overall_rmse(fit.columns)
    if whole:
        record["covariance"], record["residuals"] = fit.covariance, fit.residuals
        record["posterior"] = posterior_record(fit.posterior)
    return heading("fit", fit.name or type(fit.model).__name__, fit.model) | plain(record)


def event_count(model: Model, count: int) -> dict[str, int]:
    return {"n_events": count} if model.observes.noun == "events" else {}


def posterior_record(posterior: Posterior | None) -> dict[str, Any] | None:
    """A posterior of another package goes by the name of its class."""
    if not dataclasses.is_dataclass(posterior):
        return None
    kinds = [name for name, kind in POSTERIORS.items() if type(posterior) is kind]
    fields = {field.name: getattr(posterior, field.name) for field in dataclasses.fields(posterior)}
    given = plain({name: x for name, x in fields.items() if x is not None})
    return {"kind": kinds[0] if kinds else type(posterior).__name__, **given}


def write_json(record: dict[str, Any], path: str | Path) -> None:
    lines = [f" {json.dumps(key)}: {json.dumps(x, allow_nan=False)}" for key, x in record.items()]
    write_atomically(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def save(record: dict[str, Any], path: str | Path) -> None:
    write_json(record, Path(path) / FIT_FILE if Path(path).is_dir() else path)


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


def check_format(number: object, path: str | Path) -> None:
    if number != FORMAT:
        raise InputError(
            f"{path} has format {number!r}, and this version reads format {FORMAT}; upgrade jfilter"
        )


def posterior_from(record: dict[str, Any] | None, own: type | None = None) -> Any:
    """`own` is the class of a posterior that jfilter does not ship. Without it, that is None."""
    if record is None or (kind := POSTERIORS.get(record["kind"], own)) is None:
        return None
    return kind(**{name: floats(x, np.nan) for name, x in record.items() if name != "kind"})


def floats(value: object, null: float) -> Any:
    array = np.array(value, dtype=np.float64)
    return np.where(np.isnan(array), null, array)[()]
