"""From the end of a search to a `Fit`: its status, its errors and what to warn about."""

from typing import Any

import numpy as np

from calibration.fitting.layout import Layout
from calibration.fitting.loop import Phase
from calibration.fitting.uncertainty import Uncertainty, assess
from jfilter import Model, Status

_DRIFT = np.log(100.0)
_MOST_NAMES = 6


def conclude(
    layout: Layout,
    template: Model,
    point: Any,
    start: np.ndarray,
    phase: int,
    series: list[str],
) -> dict[str, Any]:
    """The fields of one problem's `Fit`, from its `Curvature` and where its best run began."""
    enough = 1e-5 if point.natural.dtype == np.float64 else 1e-1
    natural = point.natural.astype(np.float64)
    slots = layout.build(template, np.arange(layout.size, dtype=np.float64))
    order = layout.flatten(layout.build(template, natural).in_order(slots)).astype(int)
    natural, start, jacobian = natural[order], start[order], point.jacobian[order]
    model = layout.build(template, natural)
    estimated = np.abs(jacobian).sum(axis=1) != 0
    derivatives = [
        x.astype(np.float64) for x in (jacobian, point.information, point.gradient, point.scores)
    ]
    if phase != Phase.FAILED and all(np.isfinite(x).all() for x in derivatives):
        found = assess(layout.logarithmic(), *derivatives)
    else:
        found = Uncertainty(np.zeros((layout.size,) * 2), None, estimated, np.inf, False)

    codes = np.asarray(point.evidence.status)
    labels = np.array(layout.labels())
    with np.errstate(all="ignore"):
        drift = np.nan_to_num(np.log(natural / start))
    if phase == Phase.RUNAWAY:
        status = "runaway"
        warnings = [f"The likelihood keeps rising as {_list(labels[drift > 2 * _DRIFT])} grow."]
    elif phase == Phase.FAILED or codes.any():
        status, bad = "failed", int(codes.argmax())
        cause = f"{series[bad]}: {Status(codes[bad]).message}"
        warnings = [
            cause if codes.any() else "The loss or its gradient is not finite at the start."
        ]
    elif found.gain > enough and phase != Phase.SETTLED:
        status = "not_converged"
        why = "ran out of steps" if phase == Phase.OUT_OF_STEPS else "could not improve further"
        warnings = [f"The search {why} before the maximum; try more steps or other starts."]
    elif found.saddle:
        status = "not_converged"
        warnings = ["The search stopped at a saddle point, not a maximum; try other starts."]
    else:
        status, warnings = _flat_directions(layout, model, natural, found.undetermined, drift)

    def errors(covariance: np.ndarray) -> dict[str, Any]:
        values = np.where(found.undetermined, np.inf, np.sqrt(np.abs(np.diag(covariance))))
        return {name: x[()] for name, x in layout.unflatten(values).items()}

    return {
        "model": model,
        "status": status,
        "log_likelihood": float(np.where(codes, np.nan, point.evidence.log_likelihood).sum()),
        "stderr": errors(found.covariance),
        "sandwich_stderr": None if found.sandwich is None else errors(found.sandwich),
        "labels": labels[estimated].tolist(),
        "covariance": found.covariance[np.ix_(estimated, estimated)],
        "n_parameters": layout.degrees_of_freedom(),
        "warnings": warnings,
    }


def _flat_directions(
    layout: Layout, model: Model, natural: np.ndarray, undetermined: np.ndarray, drift: np.ndarray
) -> tuple[str, list[str]]:
    """Name what the data leave open. A rate of zero is a proper estimate, and no boundary."""
    if not undetermined.any():
        return "converged", []
    labels, rules = np.array(layout.labels()), layout.rules()
    scaled = undetermined & np.array([rule.logarithmic for rule in rules])
    falling, rising = scaled & (drift < -_DRIFT), scaled & (drift > _DRIFT)
    zero = falling & np.array([rule.zero_allowed for rule in rules])
    # Entries that only follow from others, such as a generator's diagonal, need no mention.
    undetermined = undetermined & layout.entrywise(
        lambda rule, x: rule.movable(x) & ~rule.saturated(x), natural
    )
    groups = {
        "Estimated as zero, so without a standard error: {}.": zero,
        "At the boundary, since the likelihood is best in the limit of zero: {}.": falling & ~zero,
        "At the boundary, since the likelihood is best in the limit of infinity: {}.": rising,
        "Not determined by these data, since the likelihood is flat: {}.": ~falling & ~rising,
    }
    warnings = [
        text.format(_list(labels[chosen & undetermined]))
        for text, chosen in groups.items()
        if (chosen & undetermined).any()
    ]
    open_names = {label.split("[")[0] for label in labels[undetermined & ~zero]}
    if not open_names:
        return "converged", warnings
    meaning = model.degenerate(open_names)
    return "boundary", warnings + ([meaning] if meaning else [])


def _list(labels: np.ndarray) -> str:
    more = f" and {len(labels) - _MOST_NAMES} more" if len(labels) > _MOST_NAMES else ""
    return ", ".join(labels[:_MOST_NAMES]) + more
