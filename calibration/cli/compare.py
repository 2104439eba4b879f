"""`jfilter compare`."""

from pathlib import Path
from typing import Any

import pandas as pd

import calibration
from calibration.catalogue.form import set_options
from calibration.catalogue.registry import form_named, name_of
from calibration.cli import shared
from calibration.cli.session import progress
from calibration.results import storage
from calibration.results.params import plain
from calibration.results.summary import columns
from jfilter import InputError


def main(saved: list[Path], data: str | None, holdout: float, json: bool, **options: Any) -> bool:
    loaded = {str(path): calibration.load(path) for path in saved}
    fits = {name: getattr(x, "fit", x) for name, x in loaded.items()}
    calibration.compare(fits, holdout=holdout)  # refuses before any file is read
    dataset, warnings = _data(fits, data, set_options(options))
    if not all(x.data.get("fingerprint") or x.fitted_to == "quotes" for x in fits.values()):
        warnings.append("A fit has no fingerprint of its data, so only their sizes were compared.")
    with progress("fitting the early part") as report:
        table = calibration.compare(fits, dataset, holdout=holdout, progress=report)
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    warnings += [f"{row['fit']}: {row['note']}" for row in rows if row.get("note")]
    record = {"format": storage.FORMAT, "kind": "comparison", "fits": plain(rows)}
    shared.show(record | {"holdout": holdout, "warnings": warnings}, _text(table, holdout), json)
    return all(x.converged for x in fits.values())


def _data(
    fits: dict[str, Any], source: str | None, options: dict[str, Any]
) -> tuple[Any, list[str]]:
    """The fits' data, read as the first of them that remembers its file was."""
    name = next((name for name, x in fits.items() if "source" in x.data), next(iter(fits)))
    fit, folder = fits[name], Path(name) if Path(name).is_dir() else Path(name).parent
    file, remembered = shared.recall(fit.data.get("source", {}), folder)
    if fit.fitted_to != "history":
        return None, []
    try:
        if (source or file) is None:
            raise InputError("the fits do not name their file")
        form = form_named(name_of(fit.model))
        given = remembered | options
        graded = None if {"scale", "notches"} & given.keys() else fit.model  # or it sets the grades
        reading = form.options(given, graded, fit.data.get("labels"))
        dataset = form.reader(fit.model)(source or file, **reading)
        if not dataset.is_that_of(fit.data):
            raise InputError(f"{source or file} does not give the data that were fitted")
    except InputError as error:
        if source or options:
            raise
        return None, [f"No predictive score, since {error}. Give the file as --data."]
    return dataset, []


def _text(table: pd.DataFrame, holdout: float) -> str:
    names = {"aic": "AIC", "bic": "BIC", "predictive": "predictive"}
    shown = [key for key in names if key in table]
    rows = [["fit", "model", "status", "parameters", "loglik", *(names[key] for key in shown)]]
    for row in table.to_dict("records"):
        rows.append([row["fit"], row["model"], row["status"], row["parameters"]])
        rows[-1].append(f"{row['loglik']:.3f}")
        ranks = ((row[key], row[f"{key}_rank"]) for key in shown)
        rows[-1] += ["-" if pd.isna(rank) else f"{x:.2f} ({rank})" for x, rank in ranks]
    text = "Ranks are in brackets."
    if "predictive" in table:
        text += (
            f" The predictive score is the log-likelihood of the last {holdout:.0%} of the\n"
            "window, under a fit to the rest; higher is better."
        )
    return "\n".join([*columns(rows, 3), "", text])
