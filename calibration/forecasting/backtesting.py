"""`backtest`: forecasts that saw only the past, scored on what followed, beside two baselines."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import gammaln, xlogy

import jfilter as jf
from calibration.catalogue.registry import form_named, form_of, name_of
from calibration.data.clock import When
from calibration.data.dataset import Dataset, as_dataset
from calibration.data.table import listed
from calibration.fitting.holding import hold, with_sampling
from calibration.fitting.method import Method
from calibration.fitting.search import Progress, Setting
from calibration.forecasting import averaging, independent, inputs, laws, panels, routes
from calibration.forecasting.averaging import States
from calibration.forecasting.book import Book, Question, Scenario
from calibration.forecasting.dates import when
from calibration.forecasting.fitted import Fitted
from calibration.forecasting.forecast import count_entry
from calibration.forecasting.futures import PATHS
from calibration.forecasting.histories import History, events_before, history_of
from calibration.forecasting.laws import Law
from calibration.forecasting.refitting import Refit, refit
from calibration.forecasting.results import Backtest
from calibration.keywords import words_errors
from calibration.results import storage
from calibration.results.params import plain
from jfilter.core.arrays import take
from jfilter.core.model import capability
from jfilter.core.protocols import HasStarts
from jfilter.core.steps import Observations

BASELINES = "constant", "hawkes"
_LEAST = 1e-300


class _Origin(NamedTuple):
    """The series that are `live` [L] at one origin, with their `books` and `horizons`."""

    label: str
    cuts: np.ndarray
    ends: np.ndarray
    past: Dataset
    live: np.ndarray
    books: list[Book]
    outcome: int
    failed: np.ndarray | None  # for each obligor of the books, if they have any

    @property
    def horizons(self) -> np.ndarray:
        return (self.ends - self.cuts)[self.live]


@words_errors
def backtest(
    model: jf.Model | str,
    data: Dataset | Observations,
    from_: When,
    *,
    every: float | str = "1Y",
    horizon: float | str = "1Y",
    states: int | None = None,
    fixed: str | Iterable[str] = (),
    starts: int = 4,
    max_steps: int = 1000,
    uncertainty: str = "none",
    draws: int = 200,
    particles: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Backtest:
    """At each origin, fit the data before it and forecast the defaults of the next `horizon`.

    Args:
        model: a name such as `"cir"`, or a model. A model gives its form and any `fixed` values.
            Its others may have come from later data, so they start a fit only where the past
            suggests no value.
        data: events, counts, rating histories or a panel.
        from_: the first origin: a date, or a number where the data's times are numbers.
        every, horizon: the time between origins, and that of each forecast.
        states, fixed, starts, max_steps, particles: as for a fit. `fixed` also takes `"kappa=0.5"`.
        uncertainty, draws: `"normal"` or `"posterior"` averages each forecast over this many draws
            of the parameters. The Hawkes baseline then does so too.
        seed: of the draws, and of anything that is simulated.
        progress: called now and then with a line of text.
    """
    if not isinstance(uncertainty, str):
        raise jf.InputError("a sample has seen all the data, so give `uncertainty` as a word")
    averaging.check(uncertainty, draws)
    dataset, setting = as_dataset(data), Setting(progress)
    dataset = replace(dataset, observations=jax.device_get(dataset.observations).astype(np.float64))
    step, length = inputs.length(every, "--every"), inputs.length(horizon, "--horizon")
    entries = [fixed] if isinstance(fixed, str) else list(fixed)
    first = _starter(model, states, entries, particles, seed)
    borrowed = isinstance(model, jf.Model) and capability(model, HasStarts) is None
    held = [x.partition("=")[0] for x in entries]
    method = Method(
        held, starts, max_steps=max_steps, from_model=isinstance(model, str) or borrowed
    )
    with jax.enable_x64(True):
        example = first(dataset)
        example.check(dataset.observations)
        routes.check(example)
        if routes.is_one_name(example) or inputs.is_quoted(example, {}):
            raise jf.InputError("a backtest scores counts in a population, and not single names")
        history = history_of(dataset)
        origins = _origins(history, from_, step, length)
        fits = refit(first, [x.past for x in origins], method, setting)
        rivals = fits
        if not (isinstance(model, str) and model == "hawkes") or entries:
            setting.say("the Hawkes baseline")
            pasts = [_as_events(history, x) for x in origins]
            rivals = refit(form_named("hawkes").guess, pasts, Method(), setting)
        scorer = _Scorer(history, uncertainty, draws, seed, {})
        rows = []
        for origin, fit, rival in zip(origins, fits, rivals, strict=True):
            setting.say(f"forecast from {origin.label}")
            rows += scorer.rows(origin, fit, rival)
    warnings = [f"{text}: {listed(labels)}." for text, labels in scorer.remarks.items()]
    if not rows:
        raise jf.InputError(f"no origin has a forecast. {' '.join(warnings)}")
    warnings += ["The model suggests no starts, so each fit began at the given values."] * borrowed
    last = next(x.fit for x in reversed(fits) if x.fit is not None)
    heading = storage.heading("backtest", name_of(last.model), last.model)
    sound = len(rows) == len(origins) and all(x.fit and x.fit.converged for x in fits)
    return Backtest(
        heading
        | {"status": "ok" if sound else "failed", "warnings": dataset.warnings + warnings}
        | _totals(rows)
        | {"every": step, "horizon": length, "uncertainty": uncertainty}
        | {"notes": _notes(history, step < length, uncertainty, draws), "origins": plain(rows)}
        | {"data": {"fingerprint": dataset.fingerprint, "origin": dataset.origin}}
    )


def _starter(
    model: jf.Model | str, states: int | None, entries: list[str], particles: int | None, seed: int
) -> Callable[[Dataset], jf.Model]:
    if not isinstance(model, jf.Model | str):
        raise jf.InputError(f"expected a model or its name, got {type(model).__name__}")
    if states is not None and not isinstance(model, str):
        raise jf.InputError("the model has its own number of --states")
    form = form_named(model) if isinstance(model, str) else form_of(model)

    def first(past: Dataset) -> jf.Model:
        if not isinstance(model, str):
            return with_sampling(hold(model, entries, True), particles, seed or None)
        guess = form.guess(past, **form.shape(states))
        return with_sampling(hold(guess, entries, False), particles, seed)

    return first


def _origins(history: History, first: When, every: float, horizon: float) -> list[_Origin]:
    data, found = history.data, []
    for cuts, ends in history.spans(first, every, horizon):
        label = when(cuts.max(), data.origin)
        past = replace(data, observations=history.before(cuts), scattered=None, warnings=[])
        if not history.outcomes(np.full(len(cuts), -np.inf), cuts).any():
            raise jf.InputError(f"no default comes before {label}, so give a later --from")
        live = np.flatnonzero(history.live(cuts) & (ends > cuts))
        if len(live):
            books, each = history.books(past.observations, cuts), history.scored(cuts, ends)
            failed = None if each is None else np.concatenate([each[i] for i in live])
            outcome = int(np.sum(history.outcomes(cuts, ends)[live] if failed is None else failed))
            known = [books[i] for i in live]
            found.append(_Origin(label, cuts, ends, past, live, known, outcome, failed))
    if not found:
        end = when(float(np.max(data.observations.end)), data.origin)
        raise jf.InputError(
            f"no forecast from {first} ends within the data, which end at {end}. Give an earlier "
            "--from, or a --horizon that fits and covers a whole bin or period"
        )
    return found


def _as_events(history: History, origin: _Origin) -> Dataset:
    past = events_before(history.defaults, origin.cuts)
    return Dataset(past, origin=history.data.origin, resolution=history.data.resolution)


class _Scorer(NamedTuple):
    """`remarks` gathers the origins that each warning is about."""

    history: History
    uncertainty: str
    draws: int
    seed: int
    remarks: dict[str, list[str]]

    def remark(self, text: str, origin: _Origin) -> None:
        self.remarks.setdefault(text, []).append(origin.label)

    def rows(self, origin: _Origin, own: Refit, rival: Refit) -> list[dict[str, Any]]:
        """The origin's row, unless the model has no forecast there."""
        try:
            law = self.law(origin, own, origin.past, origin.books, "the model")
        except jf.InputError as error:
            self.remark(f"Left out of all scores, since {error}", origin)
            return []
        assert own.fit is not None
        others = dict.fromkeys(BASELINES, _constant(self.history, origin))
        if rival is own:
            others["hawkes"] = law
        else:
            merged = [Book(x.sizes.sum(keepdims=True), x.closed) for x in origin.books]
            try:
                past = _as_events(self.history, origin)
                others["hawkes"] = self.law(origin, rival, past, merged, "hawkes")
            except jf.InputError as error:
                self.remark(f"The constant rate stands in for hawkes, since {error}", origin)
        if not own.fit.converged:
            self.remark("The fit did not converge, and was used as it stood, at", origin)
        chance = law.probability(origin.outcome)
        row = {"origin": origin.label, "time": origin.cuts.max(), "horizon": origin.horizons.max()}
        row |= {"outcome": origin.outcome, **count_entry(law), "error": law.cdf_error()}
        row |= {"log_score": self.score(law, origin, "the model"), "covered": _covers(law, origin)}
        row["percentile"] = max(law.cdf(origin.outcome) - chance / 2, 0)
        row["baselines"] = {name: self.score(x, origin, name) for name, x in others.items()}
        row["baseline_covered"] = {name: _covers(x, origin) for name, x in others.items()}
        if origin.failed is not None and isinstance(model := own.fit.model, panels.HasObligors):
            scores = [
                model.relative_hazards(x.features) for x in origin.books if x.features is not None
            ]
            row["auc"] = panels.auc(np.concatenate(scores), origin.failed)
        return [row | {"status": own.fit.status, "params": own.fit.params}]

    def law(self, origin: _Origin, refit: Refit, past: Dataset, books: list[Book], who: str) -> Law:
        if (fit := refit.fit) is None:
            raise jf.InputError(refit.failure)
        states = States([(fit.model, fit.posterior)])
        if self.uncertainty != "none":
            try:
                source = Fitted(replace(fit, data={}), None)
                states = averaging.at_draws(source, past, self.uncertainty, self.draws, self.seed)
            except jf.InputError as error:
                self.remark(
                    f"For {who} the estimate stands in for the draws, since {error}", origin
                )
            if states.warnings:
                self.remark(f"For {who} the draws may misstate the uncertainty at", origin)
        paths, rng = max(PATHS // len(states.pairs), 100), np.random.default_rng(self.seed)

        def given(model: jf.Model, posterior: Any) -> Law:
            parts = []
            for horizon in np.unique(origin.horizons):
                some = np.flatnonzero(origin.horizons == horizon)
                reach = origin.outcome if len(books) == 1 else None
                question = Question(np.array([horizon]), Scenario(), rng, paths, reach)
                own = take(posterior, origin.live[some]), [books[i] for i in some]
                parts += routes.look_ahead(model, *own, question).counts
            return laws.total(parts, origin.outcome)

        return laws.average([given(*x) for x in states.pairs])

    def score(self, law: Law, origin: _Origin, who: str) -> float:
        # Past its end a law has only been shown to be negligible.
        floor = max(
            law.floor, _LEAST if origin.outcome < len(law.probabilities) else laws.NEGLIGIBLE
        )
        if (chance := law.probability(origin.outcome)) < floor:
            self.remark(
                f"For {who} the outcome was less likely than its law can resolve, so the true "
                "score is lower than shown, at",
                origin,
            )
        return float(np.log(max(chance, floor)))


def _covers(law: Law, origin: _Origin) -> bool:
    low, high = law.quantile([0.05, 0.95])
    return bool(low <= origin.outcome <= high)


def _constant(history: History, origin: _Origin) -> Law:
    """Each type or grade keeps its past rate of default."""
    seen, at_risk = history.totals(origin.past.observations)
    loads = np.outer(origin.horizons, seen / np.where(at_risk > 0, at_risk, np.inf))
    sizes = np.array([x.sizes for x in origin.books])
    if origin.books[0].closed:
        distinct, index = np.unique(loads.ravel(), return_inverse=True)
        names = np.bincount(index, sizes.ravel())
        return independent.count_law(np.ones(1), -np.expm1(-distinct)[None], names, origin.outcome)
    mean = float(np.sum(loads * sizes))
    counts = np.arange(max(int(mean + 9 * mean**0.5 + 40), origin.outcome + 1))
    return Law(np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1)))


def _totals(rows: Sequence[dict[str, Any]]) -> dict[str, Any]:
    ranked, ranking = [x for x in rows if x.get("auc") is not None], {}
    if ranked:
        auc = float(np.average([x["auc"] for x in ranked], weights=[x["outcome"] for x in ranked]))
        ranking = {"auc": auc, "accuracy_ratio": 2 * auc - 1}
    return ranking | {
        "log_score": sum(x["log_score"] for x in rows),
        "coverage": sum(x["covered"] for x in rows) / len(rows),
        "baselines": {name: sum(x["baselines"][name] for x in rows) for name in BASELINES},
        "baseline_coverage": {
            name: sum(x["baseline_covered"][name] for x in rows) / len(rows) for name in BASELINES
        },
    }


def _notes(history: History, overlap: bool, uncertainty: str, draws: int) -> list[str]:
    own = isinstance(history.data.observations, jf.Panel)
    counted = "the defaults of " + ("those obligors alone" if own else "any later entrants too")
    notes = [
        "Each fit, with its starting values, saw only the data before its origin. Each forecast is "
        f"for what was at risk then, and its outcome counts {counted}."
    ]
    if history.data.resolution is not None:
        notes.append("Origins and horizons are moved back to the edges of the data's bins.")
    if overlap:
        notes.append("The forecasts overlap, so their scores are not independent.")
    source = "normal approximation" if uncertainty == "normal" else "posterior"
    drawn = f"The model and hawkes average over {draws} draws from each fit's {source}."
    return [*notes, averaging.KNOWN if uncertainty == "none" else drawn]
