"""Forecasts and backtests as tables and sentences, for a terminal and for a page."""

from typing import Any

from calibration.keywords import worded
from calibration.results.summary import columns, paragraph

Record = dict[str, Any]
Rows = list[list[str]]
_MOST_SERIES = 12


def amount(value: float | None) -> str:
    """None stands for a value past the end of a law that could not be followed."""
    if value is None:
        return "too large"
    return f"{value:,.0f}" if abs(value) >= 1000 or value % 1 == 0 else f"{value:#.4g}"


def percent(level: str | float) -> str:
    return f"{100 * float(level):.6g}%"


def count_rows(entries: list[Record]) -> Rows:
    dated = "date" in entries[0]
    rows = [["horizon", *["until"] * dated, "mean", *map(percent, entries[0]["quantiles"])]]
    for x in entries:
        numbers = map(amount, [x["mean"], *x["quantiles"].values()])
        rows.append([f"{x['horizon']:.4g}", *([x["date"]] if dated else []), *numbers])
    return rows


def loss_rows(entries: list[Record]) -> Rows:
    rows = [["horizon", "expected loss", "level", "value at risk", "+/-", "expected shortfall"]]
    for entry in entries:
        loss = entry["loss"]
        lead = [f"{entry['horizon']:.4g}", amount(loss["expected_loss"])]
        for level in loss["value_at_risk"]:
            limit, worst = (amount(loss[x][level]) for x in ("value_at_risk", "expected_shortfall"))
            error = loss["value_at_risk_error"][level]
            rows.append([*lead, percent(level), limit, "-" if error is None else f"{error:,.10g}"])
            rows[-1].append(worst)
            lead = ["", ""]
    return rows


def grade_rows(entries: list[Record]) -> Rows:
    rows = [["default probability", *(f"by {x['horizon']:.4g}" for x in entries)]]
    for grade in entries[0]["default_probabilities"]:
        rows.append([grade, *(f"{x['default_probabilities'][grade]:.3%}" for x in entries)])
    return rows


def _listing(title: str, items: list[Record], entries: list[Record], key: str, form: str) -> Rows:
    rows = [[title, *(f"by {x['horizon']:.4g}" for x in entries)]]
    for item in items[:_MOST_SERIES]:
        rows.append([item["id"], *("-" if x is None else format(x, form) for x in item[key])])
    return rows


def accuracy(record: Record) -> str:
    error = max(x["error"] for x in record["forecast"])
    size = f"may be off by {error:.1g}" if error > 1e-6 else "are exact to 1e-6"
    return f"Method: {record['method']}. Cumulative probabilities {size}."


def forecast_text(record: Record) -> str:
    entries = record["forecast"]
    lines = [f"Defaults after {record['as_of']}, under {record['model']}", ""]
    tables = [count_rows(entries)]
    tables += [loss_rows(entries)] if "loss" in entries[0] else []
    tables += [grade_rows(entries)] if "default_probabilities" in entries[0] else []
    if series := record.get("series"):
        title = "mean by series" + f", first {_MOST_SERIES}" * (len(series) > _MOST_SERIES)
        tables.append(_listing(title, series, entries, "mean", ".4g"))
    if riskiest := record.get("riskiest"):
        tables.append(_listing("riskiest", riskiest, entries, "default_probability", ".2%"))
    for rows in tables:
        lines += [*columns(rows), ""]
    return "\n".join(
        [*lines, *(paragraph("", worded(x)) for x in (*record["notes"], accuracy(record)))]
    )


def origin_rows(record: Record) -> Rows:
    ranked = "auc" in record
    rows = [["origin", "outcome", "mean", "5% to 95%", "log score", *record["baselines"]]]
    rows[0] += ["AUC"] * ranked
    for x in record["origins"]:
        low, high = (amount(x["quantiles"][level]) for level in ("0.05", "0.95"))
        band = f"{low} to {high}" + ("  " if x["covered"] else " *")
        scores = (f"{y:.2f}" for y in (x["log_score"], *x["baselines"].values()))
        rows.append([x["origin"], f"{x['outcome']:,}", amount(x["mean"]), band, *scores])
        rows[-1] += ["-" if x.get("auc") is None else f"{x['auc']:.3f}"] * ranked
    return rows


def score_rows(record: Record) -> Rows:
    rows = [["forecast", "log score", "90% interval covers"]]
    rows.append([record["model"], f"{record['log_score']:.2f}", f"{record['coverage']:.0%}"])
    for name, score in record["baselines"].items():
        rows.append(
            [f"baseline {name}", f"{score:.2f}", f"{record['baseline_coverage'][name]:.0%}"]
        )
    return rows


def verdict(record: Record) -> str:
    def against(name: str, score: float) -> str:
        lead = record["log_score"] - score
        side = "above" if lead > 0 else "below"
        return f"level with {name}" if abs(lead) < 0.05 else f"{abs(lead):.1f} {side} {name}"

    sides = " and ".join(against(*x) for x in record["baselines"].items())
    ranking = ""
    if record.get("auc") is not None:
        ranking = (
            f" Its ranking of the obligors has a mean AUC of {record['auc']:.3f}, an accuracy "
            f"ratio of {record['accuracy_ratio']:.3f}."
        )
    return (
        f"Over {len(record['origins'])} origins the model's log score is {sides}; higher is better."
        f"{ranking} A star marks an outcome outside its interval."
    )


def backtest_text(record: Record) -> str:
    lines = [*columns(origin_rows(record)), "", *columns(score_rows(record)), ""]
    return "\n".join(
        [*lines, *(paragraph("", worded(x)) for x in (verdict(record), *record["notes"]))]
    )
