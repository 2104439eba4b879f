"""Least squares on the misses of a model's CDS curve.

A curve has a few quotes and a few parameters, so Gauss-Newton steps with slopes from differences
need few evaluations, and nothing is compiled but the curve itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import least_squares

import jfilter as jf
from calibration.fitting.loop import Phase
from calibration.fitting.method import Method
from calibration.fitting.objective import Curvature, Part, Value
from calibration.fitting.quote_terms import Market, Quotes
from calibration.fitting.search import Setting, best_runs, search
from calibration.fitting.solver import objective_for
from calibration.fitting.verdict import Verdicts, conclude
from jfilter.core.layout import Layout
from jfilter.core.results import Evidence

_FORWARD, _CENTRAL = 1e-6, 1e-4  # steps in raw coordinates
_ROUND = 20  # evaluations; every start gets one round, and the best goes on
_TETHER = 1e-4  # to a round's start: it keeps a parameter that hardly matters from running off
_FIRMNESS = 10.0  # of a fence, against a quote's score
_WORTHWHILE, _NOTHING_LEFT = 5e-3, 0.05  # of the log-likelihood: in a round, and at the end


class Run(NamedTuple):
    """A search from one `start` [P], which has come to `raw` [F]."""

    start: np.ndarray
    raw: np.ndarray
    loss: float = np.inf
    steps: int = 0
    phase: int = Phase.RUNNING


class _Ended(NamedTuple):
    """What `conclude` reads of a search's state."""

    value: Value
    steps: np.ndarray
    phase: np.ndarray


@jax.jit(static_argnums=0)
def _natural(layout: Layout, raw: Array, held: Array) -> Array:
    return layout.natural(raw, held)


class Squares(NamedTuple):
    """The `template` has the settings, and the values that the `layout` does not free.

    With a `fence`, a quote's error beyond that share of its noise is a further square.
    """

    template: jf.Model
    layout: Layout
    market: Market
    quotes: Quotes
    method: Method
    setting: Setting
    fence: float | None = None

    def natural(self, raw: np.ndarray) -> np.ndarray:
        return np.asarray(_natural(self.layout, raw, self.layout.flatten(self.template).ravel()))

    def model(self, raw: np.ndarray) -> jf.Model:
        return self.layout.build(self.template, self.natural(raw))

    def scores(self, raw: np.ndarray) -> np.ndarray:
        """[M] each quote's miss over its noise."""
        misses = self.market.name.misses(self.model(raw), self.quotes)
        return np.asarray(misses)[0] / self.market.noise

    def _terms(self, raw: np.ndarray) -> np.ndarray:
        if self.fence is None:
            return self.scores(raw)
        both = np.array(self.market.name.with_errors(self.model(raw), self.quotes))[:, 0]
        scores, errors = both / self.market.noise
        return np.append(scores, _FIRMNESS * np.maximum(errors - self.fence, 0))

    def is_plain(self) -> bool:
        """Whether the loss is a plain sum of squares, and the choice of search is open."""
        return self.method.optimizer is None and self.method.term is None

    def minimised(self, runs: list[Run]) -> Run:
        if not self.is_plain():
            best = self._by_gradients(runs)
        else:
            best = min(map(self._round, runs), key=lambda run: run.loss)
            while best.phase == Phase.RUNNING:
                best = self._round(best)
        if not np.isfinite(best.loss):
            raise jf.InputError("the model's curve is not finite at any start")
        return best

    def _round(self, run: Run) -> Run:
        self.setting.say(f"step {run.steps}")
        last: dict[bytes, np.ndarray] = {}

        def residuals(step: np.ndarray) -> np.ndarray:
            if step.tobytes() not in last:
                last[step.tobytes()] = np.append(self._terms(run.raw + step), _TETHER * step)
            return last[step.tobytes()]

        def slopes(step: np.ndarray) -> np.ndarray:
            moved = np.array([residuals(step + x) for x in _FORWARD * np.eye(len(step))]).T
            changes = moved - residuals(step)[:, None]
            return np.where(np.isfinite(changes), changes, 0) / _FORWARD

        zero, left = np.zeros_like(run.raw), self.method.max_steps - run.steps
        if not np.isfinite(before := residuals(zero) @ residuals(zero) / 2):
            return run._replace(loss=np.inf, phase=Phase.FAILED)
        if left <= 0:
            return run._replace(loss=before, phase=Phase.OUT_OF_STEPS)
        most = min(_ROUND, left) + 1
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then taken back
            found = least_squares(residuals, zero, slopes, x_scale=1.0, max_nfev=most)
        phase = Phase.RUNNING if before - found.cost > _WORTHWHILE else Phase.STALLED
        return Run(run.start, run.raw + found.x, found.cost, run.steps + found.nfev - 1, phase)

    def _by_gradients(self, runs: list[Run]) -> Run:
        """The search that histories have, since a penalty is no sum of squares."""
        part = Part(self.quotes, np.zeros((1, 1), np.int32))
        held = self.layout.flatten(self.template).reshape(1, -1)
        objective = objective_for(self.template, [part], held, self.layout, self.method)
        raw, each = np.stack([x.raw for x in runs]), objective.choose(np.zeros(len(runs), int))
        state = search(each, raw, self.method, self.setting).state
        (i,) = best_runs(state, 1)
        steps = runs[i].steps + int(state.steps[i])
        return Run(runs[i].start, state.raw[i], state.value.loss[i], steps, state.phase[i])

    def verdicts(self, run: Run) -> Verdicts:
        points = self._curvature(run.raw)

        def judged(phase: int) -> Verdicts:
            value = Value._make([np.array([run.loss]), points.gradient, np.zeros(1)])
            state = _Ended(value, np.array([run.steps]), np.array([phase]))
            ends = points, run.start[None], state, np.array([["0"]])
            return conclude(self.layout, self.template, *ends)

        if self.fence is not None and run.phase == Phase.STALLED:
            return judged(Phase.SETTLED)
        # Along a ridge a search creeps on without ever settling.
        if (found := judged(run.phase)).found.gain[
            0
        ] < _NOTHING_LEFT and run.phase == Phase.STALLED:
            return judged(Phase.SETTLED)
        return found

    def _curvature(self, raw: np.ndarray) -> Curvature:
        """The information is J'J, with J the slopes of the scores, plus any penalty's Hessian.

        Unlike the loss's own Hessian, it is flat in just the directions that move no quote.
        """
        steps, natural, scores = _CENTRAL * np.eye(len(raw)), self.natural(raw), self.scores(raw)
        with np.errstate(invalid="ignore"):  # a band's open side is infinite
            moves = np.array([self.natural(raw + x) - self.natural(raw - x) for x in steps])
        jacobian = np.where(np.isfinite(natural), moves, 0).T / (2 * _CENTRAL)
        slopes = np.array([self.scores(raw + x) - self.scores(raw - x) for x in steps]).T
        slopes /= 2 * _CENTRAL
        gradient, information = scores @ slopes, slopes.T @ slopes
        if (term := self.method.term) is not None:

            def cost(step: Array) -> Array:
                return jnp.sum(term(self.layout.build(self.template, natural + jacobian @ step)))

            slope, bend = jax.jit(lambda x: (jax.grad(cost)(x), jax.hessian(cost)(x)))(0 * raw)
            gradient, information = gradient + np.asarray(slope), information + np.asarray(bend)
        value = np.full((1, 1), self.market.log_likelihood(scores * self.market.noise))
        evidence = Evidence._make([value, np.zeros((1, 1)), np.zeros((1, 1), np.int32)])
        derivatives = (x[None] for x in (-gradient[None], gradient, information, information))
        return Curvature._make([natural[None], jacobian[None], evidence, *derivatives])
