"""The search for the parameters that fit a CDS curve: what to hold, where to begin, how finely."""

from typing import NamedTuple

import numpy as np

import jfilter as jf
from calibration.catalogue.quoted import Outline, Recipe
from calibration.data.dataset import Dataset
from calibration.fitting.method import Method
from calibration.fitting.quote_squares import Run, Squares
from calibration.fitting.quote_terms import Market
from calibration.fitting.search import Setting, Task
from calibration.fitting.starts import starting_points
from calibration.results.fit import Fit
from jfilter.core.arrays import replace
from jfilter.core.engine import Resolution
from jfilter.core.layout import Layout
from jfilter.core.model import capability
from jfilter.core.parameters import is_default, settings_of
from jfilter.core.protocols import HasGrid, HasStates

_SURVEY, _WIDTHS = 16, (1.0, 0.7, 0.4)  # points in each round, and their spread in raw coordinates
_UNMOVED = 1e-10  # of the mean hazard
_ROUGH_STATES = 64  # a larger grid is halved until the best start is known
# Shares of a quote's noise: the error that default settings are refined towards, and any others.
_GOAL, NOTABLE = 0.1, 1 / 3
_PROGRESS = 0.8  # the share of the error that a finer model must get below
_HOPELESS, _FENCE = 100.0, 0.2  # times a quote's noise
_OUTRUN = 3.0  # times the error before a search
_FENCED = (
    "The best fit lies where the model's grid breaks down, often as a volatility vanishes, so the "
    "search was kept to parameters that the grid resolves. The intervals ignore that limit."
)


class Searcher(NamedTuple):
    market: Market
    outline: Outline
    recipe: Recipe
    method: Method
    setting: Setting

    def fit(self, model: jf.Model) -> tuple[Fit | None, dict[str, str]]:
        """The fit, or None if nothing is free; and the labels that it held, each with why."""
        fixed = list(self.method.fixed)
        free = _labels(Layout.of(model, fixed))
        held = {
            x.label: x.why
            for x in self.recipe.scales
            if x.label in free and not any({*names} <= {*fixed} for names in x.unless)
        }
        if not (squares := self._squares(_rough(model), [*fixed, *held])).layout.free:
            return None, held
        self.setting.say("starting values")
        starts = self._starts(squares)
        held |= dict.fromkeys(self._idle(squares, starts), "the curve does not depend on that")
        squares = self._squares(squares.template, [*fixed, *held])
        run = squares.minimised([Run(x, squares.layout.raw(x)) for x in starts])
        if limits := self.recipe.limit(squares.model(run.raw), fixed):
            held |= dict.fromkeys(limits, "the fit would go past this limit of the model")
            bounded = replace(squares.template, **{k: np.asarray(x) for k, x in limits.items()})
            if not (squares := self._squares(bounded, [*fixed, *held])).layout.free:
                raise jf.InputError(f"no value of {', '.join(limits)} fits these quotes")
            run = squares.minimised([Run(x, squares.layout.raw(x)) for x in self._starts(squares)])
        if squares.template is not model and not limits:
            squares, run = self._on_own_grid(model, squares, run)
        if squares.fence is None:
            squares, run = self._refined(squares, run)
        count, penalised = len(self.market.noise), self.method.term is not None
        fit = squares.verdicts(run).fit(0, Dataset(self.market.seen), [0], count, penalised)
        fit.warnings.extend([_FENCED] * (squares.fence is not None))
        stopped = fit.converged and (limits or squares.fence is not None)
        return replace(fit, status="boundary") if stopped else fit, held

    def _on_own_grid(self, model: jf.Model, rough: Squares, run: Run) -> tuple[Squares, Run]:
        """Search on from a rough grid's optimum, unless no refinement would resolve that."""
        squares = rough._replace(template=model)
        if self._error(squares.model(run.raw)) > _HOPELESS and squares.is_plain():
            squares = squares._replace(fence=_FENCE)
            run = Run(run.start, squares.layout.raw(run.start))
        return squares, squares.minimised([run])

    def _squares(self, model: jf.Model, fixed: list[str]) -> Squares:
        quotes, layout = self.market.quotes(model, interpolated=True), Layout.of(model, fixed)
        return Squares(model, layout, self.market, quotes, self.method, self.setting)

    def _starts(self, squares: Squares) -> np.ndarray:
        """[starts, P] the model's own values, then its suggestions or the best of a survey."""
        model, layout, count = squares.template, squares.layout, self.method.starts
        given = layout.flatten(model).reshape(1, -1)
        if type(self.market.seen) is jf.Events and model.event_types() == 1:
            history, one = self.outline.history(), np.zeros(1, int)
            task = Task(model, layout, given, one, [], history, False, self.method, self.setting)
            if len(suggested := starting_points(task)[0][0]) > 1:
                return suggested
        rng, points = np.random.default_rng(0), layout.raw(given)
        losses = [_loss(squares, points[0])]
        for width in _WIDTHS * (count > 1):
            draws = rng.standard_normal((max(_SURVEY, count), len(layout.free)))
            points = np.concatenate([points, more := points[np.argmin(losses)] + width * draws])
            losses += [_loss(squares, raw) for raw in more]
        best = points[1:][np.argsort(losses[1:])[: count - 1]]
        return np.stack([given[0], *map(squares.natural, best)])

    def _idle(self, squares: Squares, starts: np.ndarray) -> list[str]:
        """Free parameters that the curve does not depend on."""
        best = min(squares.layout.raw(starts), key=lambda raw: _loss(squares, raw))
        # Away from a start, where equal regimes may hide what the others do.
        raw = best + np.random.default_rng(0).uniform(-0.1, 0.1, len(best))
        changes = np.array([squares.scores(raw + x) for x in 0.1 * np.eye(len(raw))])
        changes = np.abs(changes - squares.scores(raw)) * self.market.noise
        still = (changes <= _UNMOVED * self.outline.hazard).all(axis=1)
        # Where the model is all but sure to survive, nothing moves its curve.
        return [] if still.all() else np.array(_labels(squares.layout))[still].tolist()

    def _refined(self, squares: Squares, run: Run) -> tuple[Squares, Run]:
        """Search on with a finer model, then more nodes, until the optimum's errors are small."""
        market = self.market
        goal = _GOAL if is_default(squares.template, *settings_of(squares.template)) else NOTABLE
        while (finer := self._finer(model := squares.model(run.raw), goal)) is not model:
            squares = squares._replace(template=finer)
            further = squares.minimised([run])
            # An optimum that moves on to where the finer grid fails too would outrun every grid.
            before, after = (self._error(squares.model(x.raw)) for x in (run, further))
            if after > max(_OUTRUN * before, NOTABLE) and squares.is_plain():
                squares = squares._replace(fence=_FENCE)
                return squares, squares.minimised([run])
            run = further
        exact = market.misses(market.name.curve(model, market.seen)) / market.noise
        if np.abs(squares.scores(run.raw) - exact).max() > _GOAL:
            squares = squares._replace(quotes=market.quotes(model, interpolated=False))
            run = squares.minimised([run])
        return squares, run

    def _error(self, model: jf.Model) -> float:
        """The largest of the quotes', each as a share of its noise."""
        return float((self.market.errors(model) / self.market.noise).max())

    def _finer(self, model: jf.Model, goal: float) -> jf.Model:
        """The very same model if its error meets the goal, or no setting lessens it."""
        self.setting.say("checking the error")
        if not (now := self._error(model)) > goal:
            return model
        for cause in (jf.Status.COARSE, jf.Status.GRID_EDGE):
            finer = model.engine.rescaled(Resolution.FINER, self.market.seen, {cause})
            if finer is not model and self._error(finer) < _PROGRESS * now:
                return finer
        return model


def _rough(model: jf.Model) -> jf.Model:
    """A curve's cost is cubic in the points of a grid."""
    if capability(model, HasGrid) and isinstance(model, HasStates) and model.states > _ROUGH_STATES:
        return _rough(model.engine.rescaled(Resolution.COARSER))
    return model


def _loss(squares: Squares, raw: np.ndarray) -> float:
    try:
        squares.model(raw).__post_init__()
    except jf.InputError:
        return np.inf
    scores = squares.scores(raw)
    return float(scores @ scores) if np.isfinite(scores).all() else np.inf


def _labels(layout: Layout) -> list[str]:
    return [layout.labels()[i] for i in layout.free]
