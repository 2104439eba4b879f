"""The one-factor Gaussian copula (Yang, 3.3.1)."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri
from numpy.typing import ArrayLike

from jfilter.core.arrays import as_floats, concrete
from jfilter.core.checks import not_negative
from jfilter.core.status import InputError
from jfilter.pricing.portfolio import MAX_NAMES

_NODES, _MOST_LOADING, _MOST_UNITS = 1701, 0.99, 10 * MAX_NAMES


def copula_distribution(
    probabilities: ArrayLike, loading: ArrayLike, units: ArrayLike = 1
) -> Array:
    """[total + 1] probability of each loss, in whole `units`, for `tranche_loss`.

    Name i defaults, with the chance `probabilities[i]`, when `loading Z + sqrt(1 - loading^2) Z_i`
    is low. So two names correlate by the product of their loadings. `loading` and `units` are one
    number, or one for each name.
    """
    chances, loadings = not_negative(probabilities, "probabilities"), as_floats(loading, "loading")
    units = np.asarray(not_negative(units, "units"))
    alike = {loadings.shape, units.shape} <= {(), chances.shape}
    if chances.ndim != 1 or not 1 <= len(chances) <= MAX_NAMES or not alike:
        raise InputError(
            f"give from 1 to {MAX_NAMES} names, and one loading and unit or one for each"
        )
    units = np.broadcast_to(units, chances.shape)
    if (units % 1).any() or units.sum() > _MOST_UNITS:
        raise InputError(f"units must be whole numbers, and at most {_MOST_UNITS:,} in all")
    for name, value, most in (("probabilities", chances, 1), ("loading", loadings, _MOST_LOADING)):
        if (known := concrete(value)) is not None and not (np.abs(known) <= most).all():
            raise InputError(f"{name} must be at most {most} in size")
    return _losses(chances, loadings + 0 * chances, units.astype(np.int32), int(units.sum()))


@partial(jax.jit, static_argnums=3)
def _losses(chances: Array, loadings: Array, units: Array, total: int) -> Array:
    factor = jnp.linspace(-8.5, 8.5, _NODES, dtype=chances.dtype)

    def add(law: Array, name: tuple[Array, Array, Array]) -> tuple[Array, None]:
        (chance, loading, unit), sure = name, (name[0] == 0) | (name[0] == 1)
        threshold = ndtri(jnp.where(sure, 0.5, chance))
        given = ndtr((threshold - loading * factor) / jnp.sqrt(1 - loading**2))
        given = jnp.where(sure, chance, given)[None]
        return law * (1 - given) + jnp.roll(law, unit, axis=0) * given, None

    law = jnp.zeros((total + 1, _NODES), chances.dtype).at[0].set(jax.nn.softmax(-(factor**2) / 2))
    return lax.scan(add, law, (chances, loadings, units))[0].sum(axis=1)
