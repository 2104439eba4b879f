"""One obligor's credit curve, from any model's posterior."""

from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.arrays import cast, concrete, replace
from jfilter.core.checks import fraction, not_negative
from jfilter.core.model import Model
from jfilter.core.status import InputError
from jfilter.engines.batches import each
from jfilter.observations.exposure import Pool


class Curve(eqx.Module):
    """Whatever has a survival function."""

    def survival(self, horizons: Any) -> Array:
        raise NotImplementedError

    def precision(self) -> Any:
        raise NotImplementedError

    def panel_ends(self) -> Any:
        """Horizons at which the curve is not smooth, or None if they are hidden by `jit`."""
        return ()

    def hazard(self, horizons: Any) -> Array:
        """Forward default intensity, -d log survival / d horizon."""
        horizons = jnp.asarray(not_negative(horizons, "horizons"), self.precision())
        value, slope = jax.jvp(self.survival, (horizons,), (jnp.ones_like(horizons),))
        return -slope / value

    def spread(self, horizons: Any, recovery: Any = 0.0) -> Array:
        """Yield spread of a zero-coupon bond whose `recovery` is paid at maturity."""
        horizons, loss = not_negative(horizons, "horizons"), 1 - fraction(recovery, "recovery")
        alive = self.survival(horizons)
        times = jnp.broadcast_to(horizons, alive.shape)
        spread = -jnp.log(1 - loss + loss * alive) / jnp.where(times > 0, times, 1)
        known = concrete(horizons)
        if known is not None and known.all():
            return spread
        return jnp.where(times > 0, spread, loss * self.hazard(horizons))


def kinks_of(model: Model, posterior: Any) -> Any:
    if not model.has_kinks():
        return ()
    known = jax.tree.map(concrete, (model, posterior))
    hidden = len(jax.tree.leaves(known)) < len(jax.tree.leaves((model, posterior)))
    return None if hidden else known[0].kinks(known[1])


class CreditCurve(Curve):
    """What a posterior implies for one obligor. Horizons count from the posterior's time.

    Results have the posterior's leading axes, then those of the argument. They are differentiable
    in the model and, through `filter`, in how the model moves the posterior.

    Attributes:
        grade: the obligor's rating, or its event type or grade counted from 0, if the model has
            several.
        exposure: multiplies the intensity. With m, the curve is that of the first default among m
            names; with 1 / m, that of one name under a model fitted to m without their exposure.
        pool: names alive, this one included: a number, or one per type. It is needed where their
            defaults move the hidden state, and has no effect elsewhere.
    """

    model: Model
    posterior: Any
    grade: int | None = eqx.field(static=True)
    exposure: Any
    pool: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        posterior: Any,
        *,
        grade: Any = None,
        exposure: Any = 1.0,
        pool: Any = None,
    ) -> None:
        if not hasattr(posterior, "time"):
            raise InputError("a curve needs the `.posterior` of a filter run or a fit")
        self.model, self.posterior = model, posterior
        self.grade = grade_index(model, grade)
        self.exposure = not_negative(exposure, "exposure")
        self.pool = None if pool is None else pool_sizes(model, pool, self.grade)
        scale = concrete(self.exposure)
        if self.exposure.ndim or (not model.takes_exposure() and scale is not None and scale != 1):
            raise InputError(
                "exposure must be one number, and is not for ratings, contagion or bridges"
            )
        if model.contagious() and (self.pool is None or not self.pool[self.grade or 0]):
            raise InputError("defaults move this model's state, so give the `pool` of names alive")

    def survival(self, horizons: Any) -> Array:
        """Probability of no default within each horizon."""
        horizons = not_negative(horizons, "horizons")
        values = _along(self, horizons.reshape(-1), False)
        return values.reshape(values.shape[:-1] + horizons.shape)

    def error(self, horizons: Any) -> Array:
        """Estimated absolute error of `survival`, from its own grid, quadrature or sampling.

        The posterior's error, which is the filter's `error`, comes on top of it.
        """
        horizons = not_negative(horizons, "horizons")
        values = _along(self, horizons.reshape(-1), True)
        return values.reshape(values.shape[:-1] + horizons.shape)

    def precision(self) -> Any:
        return self.posterior.time.dtype

    def panel_ends(self) -> Any:
        return kinks_of(self.model, self.posterior)

    def after_default(self, grade: Any = None) -> Self:
        """This obligor's curve just after another name defaults: one of `grade`, or of its own."""
        other = self.grade if grade is None else grade_index(self.model, grade)
        pool = self.pool and tuple(n - (i == (other or 0)) for i, n in enumerate(self.pool))
        if pool and (min(pool) < 0 or not pool[self.grade or 0]):
            raise InputError("the pool has no other name of that grade to default")
        posterior = each(lambda m, p: m.after_default(p, other), self.model, self.posterior)
        return replace(self, posterior=posterior, pool=pool)

    def spread_jump(self, horizons: Any, recovery: Any = 0.0, grade: Any = None) -> Array:
        """Rise in the spread at another name's default: contagion, by information or directly."""
        return self.after_default(grade).spread(horizons, recovery) - self.spread(
            horizons, recovery
        )


@partial(jax.jit, static_argnums=2)
def _along(curve: CreditCurve, horizons: Array, error: bool) -> Array:
    """The survival curve, or its `error`."""
    horizons, exposure = cast((horizons, curve.exposure), curve.posterior.time.dtype)

    def one(model: Model, posterior: Any) -> Array:
        if model.contagious():
            in_pool = model.pool_survival_error if error else model.pool_survival
            return in_pool(posterior, horizons, curve.pool, curve.grade or 0)
        alone = model.survival_error if error else model.survival
        return alone(posterior, horizons, exposure, curve.grade)

    return each(one, curve.model, curve.posterior, alone=curve.model.contagious())


def grade_index(model: Model, grade: Any) -> int | None:
    labels, count = model.grade_labels(), model.event_types()
    if grade is None and count == 1:
        return None
    if isinstance(grade, str) and grade in labels:
        return labels.index(grade)
    if not isinstance(grade, int | np.integer) or not 0 <= grade < count:
        choices = ", ".join(labels) or f"0 to {count - 1}"
        raise InputError(f"grade must be one of {choices}; got {grade!r}")
    return int(grade)


def pool_sizes(model: Model, pool: Any, grade: int | None) -> tuple[int, ...]:
    """Names of each type, from one number for `grade` or from a number per type."""
    sizes, count = Pool(pool).size.astype(int), model.event_types()
    if len(sizes) == 1 and (count == 1 or grade is not None):
        return tuple(int(sizes[0]) * (i == (grade or 0)) for i in range(count))
    if len(sizes) != count:
        raise InputError(f"give the names of each of {count} grades, or a number and its grade")
    return tuple(sizes.tolist())
