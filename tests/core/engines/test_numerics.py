import jax
import jax.numpy as jnp
import numpy as np

from jfilter.numerics.exponential import exp, expm1
from jfilter.numerics.storing import stored
from tests.helpers import close

EPS = np.finfo(float).eps


def test_exponentials_keep_their_digits():
    rng = np.random.default_rng(0)
    halfway = np.log(2) * (np.arange(-1000, 1000) + 0.5)
    x = np.r_[rng.uniform(-700, 700, 10_000), -(10 ** rng.uniform(-200, 1, 10_000)), halfway]
    close(jax.jit(exp)(x), np.exp(x), 0, 3 * EPS)
    close(jax.jit(expm1)(-abs(x)), np.expm1(-abs(x)), 0, 3 * EPS)


def test_exponentials_at_their_ends():
    x = np.array([-np.inf, -800, 0, 710, np.inf, np.nan])
    np.testing.assert_array_equal(jax.jit(exp)(x), [0, 0, 1, np.inf, np.inf, np.nan])
    np.testing.assert_array_equal(jax.jit(expm1)(x[[0, 1, 2, 5]]), [-1, -1, 0, np.nan])
    close([jax.hessian(f)(-0.3) for f in (exp, expm1)], np.exp(-0.3), 1e-15)


def test_stored_changes_nothing():
    x = np.linspace(0, 1, 6).reshape(2, 3)
    found, wanted = (
        jax.jit(jax.vmap(jax.hessian(lambda x, f=f: jnp.sin(f(x * x[0])).sum())))(x)
        for f in (stored, lambda x: x)
    )
    close(found, wanted, 1e-15)
    exported = jax.export.export(jax.jit(stored), platforms=["cuda"])(x)
    assert "inlineable" not in exported.mlir_module()
