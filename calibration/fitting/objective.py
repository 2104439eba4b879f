"""Many calibration problems evaluated side by side.

Each problem owns a group of series: all of them when pooled, else one. A lane is one series under
one problem's parameters, and lanes go through the engine in blocks. Series of very different
lengths come in separate parts, so that the long ones do not pad the rest.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int, PyTree

from calibration.fitting.basis import Basis
from jfilter import Model
from jfilter.core.arrays import replace, take, trailing
from jfilter.core.layout import Layout
from jfilter.core.parameters import Parameter
from jfilter.core.protocols import Samples
from jfilter.core.results import Evidence
from jfilter.core.steps import Observations
from jfilter.engines.batches import audited, block_width
from jfilter.numerics.blocks import by_series, map_blocks

# A straggler costs a whole block, so even a device with room for all lanes takes several.
_BLOCKS, _ENOUGH_LANES, _CPU_LANES = 8, 2048, 32
_FEWEST_PROBLEMS = 32  # in a block


class Part(NamedTuple):
    observations: Observations
    members: Int[Parameter, "N G"]  # series of each problem; -1 fills a place

    def series(self, index: Array) -> Observations:
        # On several devices each holds an equal run of the series.
        return take(self.observations, index % len(self.observations))


class Value(NamedTuple):
    """For each of N problems: the loss, its gradient in raw coordinates, and the worst error."""

    loss: Array
    gradient: Array
    error: Array


class Curvature(NamedTuple):
    """An estimate and the exact derivatives there, along the directions `jacobian`."""

    natural: Array  # [N, P]
    jacobian: Array  # [N, P, F] of the natural parameters in the raw ones
    evidence: Evidence  # [N, G]
    scores: Array  # [N, G, F] of each series' log-likelihood
    gradient: Array  # [N, F] of the loss
    information: Array  # [N, F, F]: the loss's Hessian in natural parameters, J' H J
    spread: Array  # [N, F, F]: the same, or for a noisy likelihood the gradient's covariance


class Objective(eqx.Module):
    """The loss of N problems: minus the log-likelihood, plus any penalty."""

    template: Model  # supplies all but the parameters
    parts: tuple[Part, ...]  # the longest first
    held: Float[Parameter, "N P"]
    moving: Bool[Parameter, "N F"]
    counts: Int[Parameter, " N"]  # of observations
    layout: Layout = eqx.field(static=True)
    penalty: Callable[[Any], Array] | None = eqx.field(static=True)
    # Of a model and a block of observations; None is the model's own filter.
    likelihood: Callable[[Any, Any], Evidence] | None = eqx.field(static=True, default=None)
    # The axis of devices over which each problem's series are spread.
    axis: str | None = eqx.field(static=True, default=None)
    basis: Basis | None = None  # the directions to search along, if not the raw coordinates

    def choose(self, problems: Parameter) -> "Objective":
        """The same loss for a selection of the problems."""
        held, moving, counts = take((self.held, self.moving, self.counts), problems)
        parts = tuple(part._replace(members=part.members[problems]) for part in self.parts)
        basis = take(self.basis, problems)
        return replace(self, parts=parts, held=held, moving=moving, counts=counts, basis=basis)

    def width(self, part: Part) -> int:
        """Lanes in a block."""
        lanes = part.members.size
        return self._at_most(part, min(lanes, max(lanes // _BLOCKS, _ENOUGH_LANES)))

    def _at_most(self, part: Part, most: int) -> int:
        if part.members.shape[1] == 1 and jax.default_backend() == "cpu":
            most = min(most, _CPU_LANES)
        return block_width(self.template, part.observations, most)

    def each(self, update: Callable[..., Any], active: Array, inputs: PyTree, rows: PyTree) -> Any:
        """`rows = update(objective, active, inputs, rows)`, in blocks of the `active` problems."""
        count, width = len(active), max(self.width(self.parts[0]), _FEWEST_PROBLEMS)
        if count <= width:
            return jax.vmap(optax.tree.where)(active, update(self, active, inputs, rows), rows)
        (order,) = jnp.nonzero(active, size=count + width, fill_value=count)

        def block(i: Array, rows: PyTree) -> Any:
            index = lax.dynamic_slice_in_dim(order, i * width, width)
            some = jnp.minimum(index, count - 1)
            new = update(self.choose(some), index < count, *take((inputs, rows), some))
            return jax.tree.map(lambda old, x: old.at[index].set(x, mode="drop"), rows, new)

        return lax.fori_loop(0, -(-active.sum() // width), block, rows)

    def natural(self, raw: Array) -> Array:
        return jax.vmap(self.layout.natural)(raw, self.held, self.moving)

    def value(self, raw: Array, active: Array) -> Value:
        """Evaluate the `active` problems only, so that finished ones cost nothing."""
        natural, pull_back = jax.vjp(self.natural, raw)
        zero = jnp.zeros_like(natural[:, 0])
        totals = Value(zero, jnp.zeros_like(natural), zero)
        for part in self.parts:
            totals = self._add(part, natural, active, totals)
        if self.axis is not None:
            totals = Value._make([*lax.psum(totals[:2], self.axis), lax.pmax(totals[2], self.axis)])
        cost, slope = jax.vmap(jax.value_and_grad(self.cost))(natural)
        return Value(totals.loss + cost, pull_back(totals.gradient + slope)[0], totals.error)

    def _add(self, part: Part, natural: Array, active: Array, totals: Value) -> Value:
        (count, group), width = part.members.shape, self.width(part)
        order, lanes = jnp.argsort(~active, stable=True), active.sum() * group

        def add_block(i: Array, totals: Value) -> Value:
            lane = i * width + jnp.arange(width)
            used, lane = lane < lanes, jnp.minimum(lane, lanes - 1)
            problem = order[lane // group]
            member = part.members[problem, lane % group]
            score, evidence = self._score(natural[problem], part.series(member))
            row = jnp.where(used & (member >= 0), problem, count)
            return Value(
                totals.loss.at[row].add(-evidence.log_likelihood, mode="drop"),
                totals.gradient.at[row].add(-score, mode="drop"),
                totals.error.at[row].max(evidence.error, mode="drop"),
            )

        return lax.fori_loop(0, -(-lanes // width), add_block, totals)

    def audit(self, raw: Array) -> Evidence:
        """[N, G] each series' evidence with all of its error."""
        natural, noisy = self.natural(raw), self.is_noisy()

        def of_part(part: Part) -> Evidence:
            def block(problem: Array, place: Array) -> Evidence:
                member = part.members[problem, place]
                model = self.layout.build(self.template, natural[problem])
                engine, data = model.engine, part.series(member)
                # Only the whole filter measures a Monte Carlo error.
                result = engine.filter(data, None, None) if noisy else engine.log_likelihood(data)
                found = audited(model, data, result)
                return jax.tree.map(lambda x: jnp.where(member >= 0, x, 0), found)

            lanes = [index.reshape(-1) for index in jnp.indices(part.members.shape)]
            found = map_blocks(block, self._at_most(part, len(lanes[0])), *lanes)
            found = jax.tree.map(lambda x: x.reshape(part.members.shape), found)
            if self.axis is None:
                return found
            return lax.all_gather(found, self.axis, axis=1, tiled=True)

        return _joined([of_part(part) for part in self.parts])

    def curvature(self, raw: Array, active: Array) -> Curvature:
        """Zero but for the `active` problems."""
        size, free = self.held.shape[1], raw.shape[1]
        devices = 1 if self.axis is None else lax.axis_size(self.axis)
        series = devices * sum(part.members.shape[1] for part in self.parts)

        def zeros(*shape: int, dtype: DTypeLike = raw.dtype) -> Array:
            return jnp.zeros((len(raw), *shape), dtype)

        evidence = Evidence(zeros(series), zeros(series), zeros(series, dtype=jnp.int32))
        derivatives = zeros(series, free), zeros(free), zeros(free, free), zeros(free, free)
        blank = Curvature(zeros(size), zeros(size, free), evidence, *derivatives)
        return self.each(lambda some, _, x, __: some.curvature_at(x), active, raw, blank)

    def curvature_at(self, raw: Array) -> Curvature:
        natural = self.natural(raw)
        jacobian = jax.vmap(jax.jacfwd(self.layout.natural))(raw, self.held, self.moving)
        if self.basis is not None:
            jacobian = jnp.matmul(jacobian, self.basis.directions, precision="highest")
        by_part = [self._derivatives(part, natural, jacobian) for part in self.parts]
        evidence, scores = _joined([x[:2] for x in by_part])
        bends = sum(x[2] for x in by_part)

        def penalty_terms(x: Array, directions: Array) -> tuple[Array, Array]:
            along = lambda step: self.cost(x + directions @ step)  # noqa: E731
            zero = jnp.zeros_like(directions[0])
            return jax.grad(along)(zero), jax.hessian(along)(zero)

        slope, bend = jax.vmap(penalty_terms)(natural, jacobian)
        gradient, information = slope - jnp.sum(scores, axis=1), bend[..., None] - bends
        spread = information[..., -1]
        information = information[..., 0]
        if self.is_noisy():  # the estimate varies as the gradient does, Monte Carlo error and all
            solve = jax.vmap(damped, (0, 0, None))
            information = information @ solve(spread, information, self.layout.logarithmic())
        return Curvature(natural, jacobian, evidence, scores, gradient, information, spread)  # type: ignore[arg-type]

    def is_noisy(self) -> bool:
        return isinstance(self.template.engine, Samples) and self.likelihood is None

    def _derivatives(self, part: Part, natural: Array, jacobian: Array) -> tuple[Any, Any, Any]:
        """Evidence [N, G], scores [N, G, F], and Hessians [N, F, F, 1 or 2] summed over series."""
        shape = (*part.members.shape, 1 if self.is_noisy() else jacobian.shape[2])

        def block(problem: Array, place: Array, direction: Array) -> Any:
            member, basis = part.members[problem, place], jacobian[problem]
            if self.is_noisy():
                found = by_series(self._products, natural[problem], basis, part.series(member))
            else:
                along = jacobian[problem, :, direction]
                found = self._hessian_row(natural[problem], basis, along, part.series(member))
            return jax.tree.map(lambda x: jnp.where(trailing(member >= 0, x.ndim), x, 0), found)

        lanes = [index.reshape(-1) for index in jnp.indices(shape)]
        evidence, scores, bends = map_blocks(block, self._at_most(part, len(lanes[0])), *lanes)
        evidence = jax.tree.map(lambda x: x.reshape(shape)[..., 0], evidence)
        each, free = (evidence, scores.reshape(*shape[:2], -1)), jacobian.shape[2]
        bends = bends.reshape(*shape[:2], free, free, -1).sum(axis=1)
        if self.axis is not None:
            each = lax.all_gather(each, self.axis, axis=1, tiled=True)
            bends = lax.psum(bends, self.axis)
        return *each, bends

    def _hessian_row(self, natural: Array, basis: Array, along: Array, data: Observations) -> Any:
        score_at = partial(self._score, data=data)
        score, bend, evidence = jax.jvp(score_at, (natural,), (along,), has_aux=True)
        bend = jnp.einsum("lp,lpf->lf", bend, basis, precision="highest")
        return evidence, (score * along).sum(axis=1), bend

    def _products(self, natural: Array, basis: Array, series: Observations) -> Any:
        """One series' information and its score's covariance, from the score of each step.

        The Monte Carlo errors of two independent runs drop out of their product.
        """

        def steps(change: Array, replicate: Array) -> tuple[Array, Evidence]:
            model = self.layout.build(self.template, natural + (basis * change[None]).sum(axis=1))
            return model.engine.replicate(series, replicate)

        run = partial(jax.jacfwd(steps, has_aux=True), jnp.zeros_like(basis[0]))
        (first, second), evidence = lax.map(run, jnp.arange(2))
        mean, product = (first + second) / 2, partial(jnp.matmul, precision="highest")
        information = (product(first.T, second) + product(second.T, first)) / 2
        bends = -jnp.stack([information, product(mean.T, mean)], axis=-1)
        return take(evidence, 0), mean.sum(axis=0), bends

    def _score(self, natural: Array, data: Observations) -> tuple[Array, Evidence]:
        def total(x: Array) -> tuple[Array, Evidence]:
            model = self.layout.build(self.template, x)
            custom = self.likelihood
            evidence = custom(model, data) if custom else model.engine.log_likelihood(data)
            return evidence.log_likelihood.sum(), evidence

        return jax.grad(total, has_aux=True)(natural)

    def cost(self, natural: Array) -> Array:
        if self.penalty is None:
            return jnp.zeros_like(natural[0])
        return jnp.sum(self.penalty(self.layout.build(self.template, natural)), dtype=natural.dtype)


def _joined(by_part: list[PyTree]) -> PyTree:
    """The parts' series side by side, on the second axis."""
    return jax.tree.map(lambda *x: jnp.concatenate(x, axis=1), *by_part)


def damped(matrix: Array, columns: Array, logarithmic: np.ndarray) -> Array:
    """Solve a semi-definite system, with little weight on directions that are nearly flat."""
    floor = jnp.where(logarithmic, 1e-3, 1e-30) + 1e-6 * jnp.diagonal(matrix)
    factor = jax.scipy.linalg.cho_factor(matrix + jnp.diag(floor).astype(matrix.dtype))
    return jax.scipy.linalg.cho_solve(factor, columns)
