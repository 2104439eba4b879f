"""From the end of a search to a `Fit`: its status, its errors and what to warn about."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from calibration.catalogue.registry import name_of
from calibration.data.dataset import Dataset
from calibration.fitting.loop import Phase
from calibration.fitting.uncertainty import Uncertainty, assess
from calibration.results.estimate import SOUND
from calibration.results.fit import Fit
from jfilter import Model, Status
from jfilter.core.arrays import trailing
from jfilter.core.layout import Layout
from jfilter.core.model import capability
from jfilter.core.protocols import ExplainsBoundary, HasOrder, Samples

_DRIFT = np.log(100.0)
_MOST_NAMES = 6
_NOTABLE_ERROR = 0.05


class Verdicts(NamedTuple):
    """The outcome of N problems of G series each, as arrays."""

    layout: Layout
    template: Model
    natural: np.ndarray  # [N, P]
    estimated: np.ndarray  # [N, P]
    found: Uncertainty
    log_likelihoods: np.ndarray  # [N, G]
    codes: np.ndarray  # [N, G] of `Status`
    started: np.ndarray  # [N] whether any start had a finite likelihood
    steps: np.ndarray
    status: list[str]
    warnings: list[list[str]]

    def model(self, i: int) -> Model:
        return self.layout.build(self.template, self.natural[i])

    def stderr(self, rows: int | slice = slice(None), sandwich: bool = False) -> np.ndarray:
        covariance: PyTree = self.found.sandwich if sandwich else self.found.covariance
        variance = np.diagonal(covariance[rows], axis1=-2, axis2=-1)
        return np.where(self.found.undetermined[rows], np.inf, np.sqrt(np.abs(variance)))

    def fit(
        self,
        i: int,
        data: Dataset,
        series: Sequence[int] | np.ndarray,
        observations: int,
        penalised: bool,
    ) -> Fit:
        def errors(sandwich: bool) -> dict[str, Any]:
            return {k: x[()] for k, x in self.layout.unflatten(self.stderr(i, sandwich)).items()}

        estimated = self.estimated[i]
        return Fit(
            model=self.model(i),
            status=self.status[i],
            log_likelihood=float(self.log_likelihoods[i].sum()),
            stderr=errors(False),
            sandwich_stderr=None if self.found.sandwich is None else errors(True),
            labels=np.array(self.layout.labels())[estimated].tolist(),
            covariance=self.found.covariance[i][np.ix_(estimated, estimated)],
            n_parameters=self.layout.degrees_of_freedom(),
            n_series=len(series),
            n_observations=observations,
            steps=int(self.steps[i]),
            warnings=data.warnings + self.warnings[i],
            penalised=penalised,
            name=name_of(self.template),
            data=data.describe(series),
        )


def conclude(
    layout: Layout,
    template: Model,
    points: PyTree,
    starts: np.ndarray,
    state: PyTree,
    names: np.ndarray,
) -> Verdicts:
    """From each problem's `Curvature`, its best run's start and `State`, and its series' names."""
    enough = 1e-5 if points.natural.dtype == np.float64 else 1e-1
    natural = points.natural.astype(np.float64)
    order = np.arange(len(natural))[:, None], _relabelling(layout, template, natural)
    natural, starts, jacobian = natural[order], starts[order], points.jacobian[order]
    estimated = np.abs(jacobian).sum(axis=2) != 0
    derivatives = jacobian, points.information, points.gradient, points.scores
    sound = ~np.isin(state.phase, [Phase.FAILED, Phase.RUNAWAY])  # no maximum, so no errors
    for values in derivatives:
        sound &= np.isfinite(values).reshape(len(sound), -1).all(axis=1)
    usable = (np.where(trailing(sound, x.ndim), x, 0).astype(np.float64) for x in derivatives)
    found = assess(layout.logarithmic(), *usable)
    found = found._replace(
        sandwich=found.sandwich if sound.all() else None,
        undetermined=np.where(sound[:, None], found.undetermined, estimated),
        gain=np.where(sound, found.gain, np.inf),
    )
    codes, labels = np.asarray(points.evidence.status), np.array(layout.labels())
    with np.errstate(all="ignore"):
        drift = np.nan_to_num(np.log(natural / starts))

    def judge(i: int, phase: int) -> tuple[str, list[str]]:
        if phase == Phase.RUNAWAY:
            growing = _list(labels[drift[i] > 2 * _DRIFT])
            return "runaway", [f"The likelihood keeps rising with {growing}."]
        if codes[i].any():
            bad = codes[i].argmax()
            return "failed", [f"series {names[i, bad]}: {Status(codes[i, bad]).message}"]
        if phase == Phase.FAILED:
            return "failed", ["The loss or its gradient is not finite at the start."]
        if not sound[i]:
            return "not_converged", ["The Hessian is not finite where the search ended."]
        if found.gain[i] > enough and phase != Phase.SETTLED:
            why = "ran out of steps" if phase == Phase.OUT_OF_STEPS else "could not improve further"
            text = f"The search {why} before the maximum; try more steps or other starts."
            return "not_converged", [text]
        if found.saddle[i]:
            text = "The search stopped at a saddle point, not a maximum; try other starts."
            return "not_converged", [text]
        return _flat_directions(layout, template, natural[i], found.undetermined[i], drift[i])

    judged = [judge(i, phase) for i, phase in enumerate(state.phase.tolist())]
    # Monte Carlo errors are independent from series to series, and a grid's are not.
    errors = np.linalg.norm(points.evidence.error, 2 if capability(template, Samples) else 1, 1)
    for (status, warnings), error in zip(judged, errors, strict=True):
        if status in SOUND and error > _NOTABLE_ERROR:
            warnings.append(
                f"The log-likelihood may be off by {error:.2g}, from the model's grid or "
                "particles; to compare fits more closely, give it more of them."
            )
    return Verdicts(
        layout,
        template,
        natural,
        estimated,
        found,
        np.where(codes, np.nan, points.evidence.log_likelihood).astype(np.float64),
        codes,
        ~np.isinf(state.value.loss),
        state.steps,
        [status for status, _ in judged],
        [warnings for _, warnings in judged],
    )


def _relabelling(layout: Layout, template: Model, natural: np.ndarray) -> np.ndarray:
    """[N, P] the order of each problem's entries that sorts its regimes."""
    entries = np.arange(layout.size)
    if not isinstance(template, HasOrder):
        return entries[None]
    slots = layout.build(template, entries.astype(np.float64))
    orders = [layout.flatten(layout.build(template, row).in_order(slots)) for row in natural]
    return np.array(orders, int)


def _flat_directions(
    layout: Layout, template: Model, natural: np.ndarray, flat: np.ndarray, drift: np.ndarray
) -> tuple[str, list[str]]:
    """Name what the data leave open. A rate of zero is a proper estimate, and no boundary."""
    if not flat.any():
        return "converged", []
    labels, rules = np.array(layout.labels()), layout.rules()
    scaled = flat & np.array([rule.logarithmic for rule in rules])
    falling, rising = scaled & (drift < -_DRIFT), scaled & (drift > _DRIFT)
    zero = falling & np.array([rule.zero_allowed for rule in rules])
    # Entries that only follow from others, such as a generator's diagonal, need no mention.
    own = layout.entrywise(lambda rule, x: rule.movable(x) & ~rule.saturated(x), natural)
    flat = flat & own
    groups = {
        "Estimated as zero, so without a standard error: {}.": zero,
        "At the boundary, since the likelihood is best in the limit of zero: {}.": falling & ~zero,
        "At the boundary, since the likelihood is best in the limit of infinity: {}.": rising,
        "Not determined by these data, since the likelihood is flat: {}.": ~falling & ~rising,
    }
    found = {text: labels[chosen & flat] for text, chosen in groups.items()}
    warnings = [text.format(_list(names)) for text, names in found.items() if len(names)]
    open_names = {label.split("[")[0] for label in labels[flat & ~zero]}
    if not open_names:
        return "converged", warnings
    explained = capability(layout.build(template, natural), ExplainsBoundary)
    meaning = explained and explained.degenerate(open_names)
    return "boundary", warnings + ([meaning] if meaning else [])


def _list(labels: np.ndarray) -> str:
    more = f" and {len(labels) - _MOST_NAMES} more" if len(labels) > _MOST_NAMES else ""
    return ", ".join(labels[:_MOST_NAMES]) + more
