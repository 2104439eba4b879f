"""`jfilter inspect`."""

from pathlib import Path
from typing import Any

from calibration.catalogue.form import Form
from calibration.catalogue.registry import form_named
from calibration.cli import shared
from calibration.cli.quotes import read_curve
from calibration.data.dataset import Dataset
from calibration.data.table import listed
from calibration.report import preview
from calibration.results import storage
from calibration.results.params import plain
from calibration.results.summary import columns

_MOST_IDS = 1000  # that --json lists


def main(
    model: str, data: str, params: Path | None, quotes: bool, rows: int, json: bool, **options: Any
) -> bool:
    form = form_named(model)
    if quotes:
        curve = read_curve(form, data, options)[0]
        dataset, pairs = curve.about, zip(curve.maturities, curve.spreads, strict=True)
        found: dict[str, Any] = {
            "counts": {"series": 1, "quotes": len(curve.spreads)},
            "terms": {"recovery": curve.recovery},
            "notes": curve.notes,
            "rows": [{"maturity": years, "spread": x} for years, x in pairs][:rows],
        }
    else:
        given, saved = (None, {}) if params is None else shared.read_model(form, params)
        options = shared.with_saved_meanings(options, saved)
        dataset = shared.read_data(form, data, options, given, saved)[0]
        found = {
            "window": preview.window(dataset),
            "counts": preview.counts(dataset),
            "n_observations": int(dataset.counts.sum()),
            "rows": preview.first_rows(dataset, rows, _value_names(form, dataset)),
        }
        found["warnings"] = dataset.warnings + preview.faults(dataset)
        if "events" in found["counts"] or "migrations" in found["counts"]:
            found["n_events"] = found["counts"].get("events", found["counts"].get("migrations"))
    record = {
        "format": storage.FORMAT,
        "kind": "inspection",
        "model": form.name,
        "status": "ok",
        "columns": {"used": dataset.columns, "unused": dataset.unused},
        "units": dataset.units,
        "window": None,
        "n_series": found["counts"]["series"],
        "ids": dataset.ids and dataset.ids[:_MOST_IDS],
        "labels": dataset.labels,
        "resolution": dataset.resolution,
        "terms": dataset.terms,
        "notes": dataset.notes,
        "warnings": dataset.warnings,
    }
    record = plain(record | found)
    shared.show(record, _text(record, dataset), json)
    return True


def _value_names(form: Form, data: Dataset) -> list[str]:
    """What to call the columns of samples."""
    width = getattr(data.observations, "values", data.counts).shape[-1]
    own = [name for name, role in data.columns.items() if role == "values"]
    fixed = ["price"] if "face" in data.terms else list(form.model.column_names[: max(width, 3)])
    choices = fixed, data.labels or [], own, ["value"], [f"value{i + 1}" for i in range(width)]
    return next(x for x in choices if len(x) == width)


def _term(name: str, value: object) -> str:
    if isinstance(value, list) and name in ("rate", "curve"):
        return "a curve"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _text(record: dict[str, Any], data: Dataset) -> str:
    roles: dict[str, list[str]] = {}
    for name, role in data.columns.items():
        unit = f", in {data.units[name]}" if name in data.units else ""
        roles.setdefault(role + unit, []).append(name)
    rows = [[role, listed(names)] for role, names in roles.items()]
    lines = ["Columns", *_indented([*rows, ["unused", listed(data.unused, 40) or "none"]]), ""]
    facts = [[name.replace("_", " "), _cell(x, ",")] for name, x in record["counts"].items()]
    if data.ids:
        facts[0][1] += f": {listed(data.ids, 6)}"
    if span := record["window"]:
        dates = f"{span['from']} to {span['to']}, in years " if span["origin"] else ""
        facts.insert(0, ["window", f"{dates}{span['start']:.6g} to {span['end']:.6g}"])
    facts += [["labels", ", ".join(data.labels)]] if data.labels else []
    facts += [["unit", ", ".join(dict.fromkeys(data.units.values()))]] * bool(data.units)
    facts += [[name, _term(name, x)] for name, x in record["terms"].items() if x is not None]
    lines += ["Data", *_indented(facts), "", "Notes", *(f"  {x}" for x in record["notes"])]
    if first := record["rows"]:
        table = [list(first[0]), *([_cell(x) for x in row.values()] for row in first)]
        title = "First rows, as the model sees them" + " (rates as fractions)" * bool(data.units)
        lines += ["", title, *(f"  {line}" for line in columns(table))]
    return "\n".join(lines)


def _indented(rows: list[list[str]]) -> list[str]:
    width = max(len(name) for name, _ in rows)
    return [f"  {name:{width}}  {text}" for name, text in rows]


def _cell(value: Any, grouping: str = "") -> str:
    if isinstance(value, int | float):
        return format(value, grouping + (".7g" if isinstance(value, float) else ""))
    return "-" if value is None else str(value)
