"""Defaults among names that are independent given the integrated intensity."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlog1py, xlogy
from scipy.special import erfc

from jfilter.core.arrays import larger, log_choose


def binomial(counts: Array, size: int, chance: Array) -> Array:
    ways = log_choose(size, counts)
    return jnp.exp(ways + xlogy(counts, chance) + xlog1py(size - counts, -chance))


def mixed_binomial(laplace: Callable[[Array], Array], size: int, dtype: np.dtype) -> Array:
    """[size + 1] law of Binomial(size, 1 - exp(-L)), from `laplace(y)` = E[exp(-y L)].

    The usual sum over whole y alternates, and loses every digit by 50 names. Here each probability,
    as a function of L, is continued a little below zero and faded out. Damped by exp(-L / 2) it is
    smooth and periodic, so a Fourier series gives it uniformly, whatever the law of L.
    """
    fade = 0.5 / size  # standard deviation of the fade, which is complete within 16 of them
    period = 62 + 2 * math.log(size) + 16 * fade
    points = 2 * math.ceil(period * (8.5 / fade + size) / (2 * math.pi))
    load = np.arange(points) * period / points - 16 * fade
    exposures = 0.5 - 2j * np.pi * np.arange(points // 2 + 1) / period
    phases = np.exp(-2j * np.pi * np.arange(points // 2 + 1) * load[0] / period)
    spectrum = laplace(jnp.asarray(exposures, jnp.result_type(dtype, 1j)))
    masses = jnp.fft.irfft(jnp.conj(spectrum * phases.astype(spectrum.dtype)), points)
    masses *= (erfc(-(load / fade + 8) / 2**0.5) / 2).astype(dtype)
    failed = -np.expm1(-load)
    log_failed: np.ndarray = np.log(np.abs(failed) + 1e-300).astype(dtype)
    load = load.astype(dtype)

    def probability(count: Array) -> Array:
        ways = log_choose(size, count)
        terms = jnp.exp(ways + count * log_failed - (size - count - 0.5) * load)
        return masses @ jnp.where((failed < 0) & (count % 2 == 1), -terms, terms)

    some_alive = larger(lax.map(probability, jnp.arange(size, dtype=dtype)), 0)
    return jnp.append(some_alive, larger(1 - some_alive.sum(), 0))
