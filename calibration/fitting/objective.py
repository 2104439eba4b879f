"""Many calibration problems evaluated side by side.

Each problem owns a group of series: all of them when pooled, else one. A lane is one series under
one problem's parameters, and lanes go through the engine in blocks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from calibration.fitting.layout import Layout
from jfilter import Model
from jfilter.arrays import replace, take
from jfilter.engines.blocks import block_width, map_blocks
from jfilter.observations.base import Observations
from jfilter.results import Evidence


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


class Objective(eqx.Module):
    """The loss of N problems: minus the log-likelihood, plus any penalty."""

    template: Model  # supplies all but the parameters
    observations: Observations
    members: Array  # [N, G] series of each problem
    held: Array  # [N, P]
    moving: Array  # [N, F]
    layout: Layout = eqx.field(static=True)
    penalty: Callable[[Any], Array] | None = eqx.field(static=True)
    # Of a model and a block of observations; None is the model's own filter.
    likelihood: Callable[[Any, Any], Evidence] | None = eqx.field(static=True, default=None)

    def choose(self, problems: Any) -> "Objective":
        """The same loss for a selection of the problems."""
        members, held, moving = take((self.members, self.held, self.moving), problems)
        return replace(self, members=members, held=held, moving=moving)

    def natural(self, raw: Array) -> Array:
        return jax.vmap(self.layout.natural)(raw, self.held, self.moving)

    def value(self, raw: Array, active: Array) -> Value:
        """Evaluate the `active` problems only, so that finished ones cost nothing."""
        natural, pull_back = jax.vjp(self.natural, raw)
        count, group = self.members.shape
        width = block_width(self.template, self.observations, count * group)
        order = jnp.argsort(~active, stable=True)
        lanes = active.sum() * group

        def add_block(i: Array, totals: Value) -> Value:
            lane = i * width + jnp.arange(width)
            used, lane = lane < lanes, jnp.minimum(lane, lanes - 1)
            problem = order[lane // group]
            score, evidence = self._score(natural[problem], self.members[problem, lane % group])
            row = jnp.where(used, problem, count)
            return Value(
                totals.loss.at[row].add(-evidence.log_likelihood, mode="drop"),
                totals.gradient.at[row].add(-score, mode="drop"),
                totals.error.at[row].max(evidence.error, mode="drop"),
            )

        loss, gradient = jax.vmap(jax.value_and_grad(self.cost))(natural)
        totals = Value(loss, gradient, jnp.zeros_like(loss))
        totals = lax.fori_loop(0, -(-lanes // width), add_block, totals)
        return totals._replace(gradient=pull_back(totals.gradient)[0])

    def curvature(self, raw: Array) -> Curvature:
        natural = self.natural(raw)
        jacobian = jax.vmap(jax.jacfwd(self.layout.natural))(raw, self.held, self.moving)
        shape = (*self.members.shape, raw.shape[1])

        def block(problem: Array, member: Array, direction: Array) -> Any:
            score, bend, evidence = jax.jvp(
                lambda x: self._score(x, self.members[problem, member]),
                (natural[problem],),
                (jacobian[problem, :, direction],),
                has_aux=True,
            )
            slope = (score * jacobian[problem, :, direction]).sum(axis=1)
            return evidence, slope, jnp.einsum("lp,lpf->lf", bend, jacobian[problem])

        lanes = [index.reshape(-1) for index in jnp.indices(shape)]
        width = block_width(self.template, self.observations, len(lanes[0]))
        evidence, scores, bends = jax.tree.map(
            lambda x: x.reshape(shape + x.shape[1:]), map_blocks(block, width, *lanes)
        )

        def penalty_terms(x: Array, directions: Array) -> tuple[Array, Array]:
            along = lambda step: self.cost(x + directions @ step)  # noqa: E731
            zero = jnp.zeros_like(directions[0])
            return jax.grad(along)(zero), jax.hessian(along)(zero)

        slope, bend = jax.vmap(penalty_terms)(natural, jacobian)
        evidence = jax.tree.map(lambda x: x[..., 0], evidence)
        gradient, information = slope - scores.sum(axis=1), bend - bends.sum(axis=1)
        return Curvature(natural, jacobian, evidence, scores, gradient, information)

    def _score(self, natural: Array, series: Array) -> tuple[Array, Evidence]:
        data = take(self.observations, series)

        def total(x: Array) -> tuple[Array, Evidence]:
            model = self.layout.build(self.template, x)
            evidence = (self.likelihood or type(model).evidence)(model, data)
            return evidence.log_likelihood.sum(), evidence

        return jax.grad(total, has_aux=True)(natural)

    def cost(self, natural: Array) -> Array:
        if self.penalty is None:
            return jnp.zeros_like(natural[0])
        return jnp.sum(self.penalty(self.layout.build(self.template, natural)), dtype=natural.dtype)
