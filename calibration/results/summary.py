"""A fit as plain text."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from calibration.results.estimate import Estimate
from calibration.results.hazards import ratio_rows
from jfilter.core.constraints import Correlation
from jfilter.core.layout import Layout, flat
from jfilter.core.model import capability
from jfilter.core.protocols import HasMaturities, QualifiesResiduals, grade_labels


def columns(rows: Sequence[Sequence[Any]], left: int = 1) -> list[str]:
    """Lines of a table whose first `left` columns are aligned to the left."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if i < left else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in cells
    ]


def figure(value: float) -> str:
    return f"{value:#.4g}".rstrip(".") if value else "0"


def paragraph(label: str, text: str) -> str:
    indent = " " * len(label)
    return textwrap.fill(
        text, 100, initial_indent=label, subsequent_indent=indent, break_on_hyphens=False
    )


def summarise(fit: Estimate, warnings: bool = True) -> str:
    lines = [headline(fit), "", *columns(estimate_rows(fit)), "", criteria(fit), *tests(fit)]
    if ratios := ratio_rows(fit):
        lines += ["", *columns(ratios)]
    if fit.columns:
        lines += ["", *columns(column_rows(fit))]
    if warnings and fit.warnings:
        lines += ["", *(paragraph("warning: ", text) for text in fit.warnings)]
    return "\n".join(lines)


def headline(fit: Estimate) -> str:
    noun = "quotes" if fit.fitted_to == "quotes" else fit.model.observes.noun
    source = f"{fit.n_observations:,} {noun} in {fit.n_series:,} series"
    return f"{type(fit.model).__name__} fitted to {source}: {fit.status}"


def criteria(fit: Estimate) -> str:
    return (
        f"log-likelihood {fit.log_likelihood:.3f}   AIC {fit.aic:.2f}   BIC {fit.bic:.2f}   "
        f"({fit.n_parameters} free parameters{', penalised' * fit.penalised})"
    )


def tests(fit: Estimate) -> list[str]:
    lines = []
    if fit.ks is not None:
        verdict = "rejected" if fit.ks.pvalue < 0.05 else "not rejected"
        lines.append(
            f"goodness of fit (KS test of time-rescaled residuals): D = {fit.ks.statistic:.4f}, "
            f"p = {fit.ks.pvalue:.3g}, {verdict} at 5%"
        )
    if fit.columns and (partial := capability(fit.model, QualifiesResiduals)):
        lines.append(partial.residual_caveat())
    if fit.fitted_to == "quotes" and fit.residuals is not None:
        misses = ", ".join(f"{miss * 1e4:z.2f}" for miss in fit.residuals)
        lines.append(f"model minus quote, in basis points: {misses}")
    if shift := fit.data.get("quotes", {}).get("shift"):
        for label, key in (
            ("the same before the shift", "misses_before"),
            ("shift up to each maturity", "rates"),
        ):
            lines.append(f"{label}: {', '.join(f'{x * 1e4:z.2f}' for x in shift[key])}")
    return lines


def column_rows(fit: Estimate) -> list[list[str]]:
    """Errors by column, for yields in basis points, and tests of the forecast errors."""
    scale, unit = (1e4, ", bp") if isinstance(fit.model, HasMaturities) else (1, "")
    heading = ["maturity" if unit else "column", "dates", f"RMSE{unit}", "mean z", "sd z"]
    rows = [[*heading, "autocorrelation", "Ljung-Box p"]]
    for row in fit.columns or ():
        tests = (row[key] for key in ("mean", "sd", "autocorrelation", "ljung_box_p"))
        rows.append([row["column"], f"{row['count']:,}", f"{row['rmse'] * scale:.3g}"])
        rows[-1] += ["-" if x is None else f"{x:z.3f}" for x in tests]
    overall = ["overall", "", f"{overall_rmse(fit.columns or []) * scale:.3g}", *[""] * 4]
    return rows if fit.model.column_names else [*rows, overall]  # theirs have different units


def estimate_rows(fit: Estimate) -> list[list[str]]:
    layout = Layout.of(fit.model)
    labels, values = layout.labels(), flat(fit.params.values())
    low, high = (flat(ends) for ends in zip(*fit.intervals().values(), strict=True))
    errors = [flat(x.values()) for x in (fit.stderr, fit.sandwich_stderr) if x is not None]
    rows = [["parameter", "estimate", *["std. error", "sandwich"][: len(errors)], "95% interval"]]
    estimated, rules = set(fit.labels), layout.rules()
    for i, label in enumerate(labels):
        if label not in estimated:
            rest = ["fixed"] + [""] * len(errors)
        elif np.isinf(errors[0][i]):
            rest = ["undetermined"] + [""] * len(errors)
        else:
            rest = [*(figure(x[i]) for x in errors), f"{figure(low[i])} to {figure(high[i])}"]
        absent = label not in estimated and values[i] == 0 and rules[i].logarithmic
        if not absent and (i in layout.free or not isinstance(rules[i], Correlation)):
            rows.append([_graded(label, fit), figure(values[i]), *rest])
    return rows


def _graded(label: str, fit: Estimate) -> str:
    """`rates[1][2][3]` with the grades, type or maturity that it is about."""
    name, *index = label.replace("]", "").split("[")
    axes, grades = fit.model.constraints[name].axes, grade_labels(fit.model)
    if axes[-2:] == ("grades", "grades"):
        return f"{label} {grades[int(index[-2])]} to {grades[int(index[-1])]}"
    names = fit.data.get("labels") or ()
    named = axes and axes[-1].lstrip("#") in ("types", "grades", "maturities", "features")
    fitting = named and fit.model.shape_of(name)[-1] == len(names) > 1
    return f"{label} {names[int(index[-1])]}" if fitting else label


def overall_rmse(rows: list[dict[str, Any]]) -> float:
    squares, counts = zip(*((row["rmse"] ** 2, row["count"]) for row in rows), strict=True)
    return float(np.average(squares, weights=counts) ** 0.5)
