"""What every model promises, as checks that anyone can run on a model of their own."""

import warnings
from collections.abc import Iterable
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilter.core.arrays import replace
from jfilter.core.layout import Layout
from jfilter.core.model import Model, capability
from jfilter.core.protocols import Samples
from jfilter.core.status import FilterWarning
from jfilter.core.steps import Observations
from jfilter.inference import filter, log_likelihood, smooth
from jfilter.simulation import simulate

_STEP = 1e-5  # of finite differences, in the unconstrained parameters
_close = partial(np.testing.assert_allclose, rtol=0.0, equal_nan=False)


class ContractError(AssertionError):
    """A model breaks the contract. The message names each check that failed, and why."""


def check_contract(
    model: Model,
    observations: Observations | None = None,
    *,
    end: float = 6.0,
    paths: int = 300,
    fixed: Iterable[str] = (),
    **design: object,
) -> None:
    """Raise `ContractError` unless the model passes every check of `Contract`, in float64.

    Args:
        observations: at least three series. By default `paths` are simulated up to `end`, with the
            `design` that `simulate` takes, and the likelihood is checked against them too.
        fixed: parameters to leave out of the derivatives, as in `calibration.fit`.
    """
    with jax.enable_x64(True):
        drawn, faults = observations is None, {}
        if observations is None:
            observations, _ = simulate(
                model, jax.random.key(1), start=0.0, end=end, paths=paths, **design
            )
        contract = Contract(model, observations, fixed)
        for name in (*CHECKS, "check_cuda", *["check_scores"] * drawn):
            try:
                getattr(contract, name)()
            except Exception as error:
                faults[name] = error
    if faults:
        lines = (f"{k}: {getattr(Contract, k).__doc__}\n{x}" for k, x in faults.items())
        raise ContractError("\n\n".join(lines)) from next(iter(faults.values()))


class Contract:
    """A model on the first three of `many` series, as a function of unconstrained parameters."""

    def __init__(self, model: Model, many: Observations, fixed: Iterable[str] = ()) -> None:
        self.model, self.many = model, many
        self.data = many[:3].trimmed(many[:3].lengths().max())
        self.layout = Layout.of(model, fixed)
        self.held = self.layout.flatten(model)
        self.raw = self.layout.raw(self.held)
        self.traces = 0
        self.evaluate = jax.jit(self._evaluate)
        self.value, self.gradient = self.evaluate(self.raw, self.data)

    def build(self, raw: Array) -> Model:
        held = jnp.asarray(self.held, raw.dtype)
        return self.layout.build(self.model, self.layout.natural(raw, held))

    def values(self, raw: Array, data: Observations) -> Array:
        return log_likelihood(self.build(raw), data)

    def _evaluate(self, raw: Array, data: Observations) -> tuple[Array, Array]:
        self.traces += 1
        values, pull_back = jax.vjp(lambda raw: self.values(raw, data), raw)
        return values, pull_back(jnp.ones_like(values))[0]

    def _change(self, step: np.ndarray) -> list[Array]:
        """Of the values and the gradient, across a central difference."""
        up, down = (self.evaluate(self.raw + s, self.data) for s in (step, -step))
        return [x - y for x, y in zip(up, down, strict=True)]

    @cached_property
    def _padded(self) -> tuple[Array, tuple[Array, Array]]:
        """Hessian, values and gradient on padded data: one program serves two checks."""

        def slopes(raw: Array, data: Observations) -> tuple[Array, tuple[Array, Array]]:
            values, gradient = self._evaluate(raw, data)
            return gradient, (values, gradient)

        hessian = jax.jit(jax.jacfwd(slopes, has_aux=True))
        return hessian(self.raw, self.data.padded(self.data.steps + 9))

    def check_jit(self) -> None:
        """The likelihood is the same inside `jit` and outside, where it may be refined."""
        _close(log_likelihood(self.model, self.data), self.value, atol=1e-9)

    def check_one_compilation(self) -> None:
        """Other parameters and data of the same shape use the same program."""
        self.evaluate(self.raw, self.data)  # the caches may have been cleared
        before = self.traces
        value, _ = self.evaluate(self.raw + 0.01, self.data[::-1])
        np.testing.assert_equal((self.traces, np.isfinite(value).all()), (before, True))

    def check_vmap(self) -> None:
        """It maps over parameters and over series."""
        raws = self.raw + np.array([[0.0], [0.05]])
        values = jax.jit(jax.vmap(jax.vmap(self.values, (None, 0)), (0, None)))(raws, self.data)
        _close(values, [self.evaluate(raw, self.data)[0] for raw in raws], atol=1e-9)

    def check_gradient(self) -> None:
        """The gradient matches finite differences."""
        changes = np.array([self._change(x)[0].sum() for x in _STEP * np.eye(len(self.raw))])
        _close(self.gradient, changes / (2 * _STEP), atol=1e-6, rtol=1e-6)

    def check_hessian(self) -> None:
        """The Hessian matches differences, of fourth order since a particle's weight can bend."""
        for row, step in zip(self._padded[0], _STEP * np.eye(len(self.raw)), strict=True):
            change = 8 * self._change(step)[1] - self._change(2 * step)[1]
            _close(row, change / (12 * _STEP), atol=1e-6, rtol=1e-6)

    def check_padding(self) -> None:
        """Empty steps at the end change nothing."""
        value, gradient = self._padded[1]
        _close(value, self.value, atol=1e-12, rtol=1e-14)
        _close(gradient, self.gradient, atol=1e-11, rtol=1e-13)

    def check_batch(self) -> None:
        """A batch gives what its series give alone."""
        singles = [log_likelihood(self.model, self.data[i])[0] for i in range(3)]
        _close(singles, self.value, atol=1e-9)

    def check_float32(self) -> None:
        """Data in float32 give results in float32, close to those in float64."""
        data = self.data.astype(np.float32)
        with jax.numpy_dtype_promotion("strict"):
            jax.eval_shape(log_likelihood, self.model, data)
        value, gradient = self.evaluate(self.raw.astype(np.float32), data)
        _close(value, self.value, atol=1e-4, rtol=1e-5)
        _close(gradient, self.gradient, atol=1e-3, rtol=1e-3)
        laws = [jax.eval_shape(partial(f, at=[1.0]), self.model, data) for f in (filter, smooth)]
        kinds = {x.dtype.name for x in jax.tree.leaves((value, gradient, laws))}
        np.testing.assert_equal(sorted(kinds), ["float32", "int32"])

    def check_posteriors(self) -> None:
        """`filter` and `smooth` give the likelihood, and the same mean at the window's end."""
        # A stop inside a gap would give a particle filter other random numbers.
        share = 0.0 if capability(self.model, Samples) else 0.37
        start, end = self.data.start, self.data.end
        at = np.stack([start + share * (end - start), end], axis=1)
        filtered, smoothed = (f(self.model, self.data, at=at) for f in (filter, smooth))
        _close([filtered.log_likelihood, smoothed.log_likelihood], [self.value] * 2, atol=1e-9)
        _close(smoothed.posterior.mean[:, 1], filtered.posterior.mean[:, 1], atol=1e-9)

    def check_isolation(self) -> None:
        """A bad parameter makes its own series NaN, with a warning, and touches no other."""
        model = self.model.broadcast(3)
        name, given = next(iter(model.parameters().items()))
        values = np.array(given)
        values[1] = np.nan
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FilterWarning)
            value = log_likelihood(replace(model, **{name: values}), self.data)
        said = any("series 1: a parameter breaks its constraint" in str(x.message) for x in caught)
        np.testing.assert_equal((said, np.isnan(value[1])), (True, True))
        _close(value[::2], self.value[::2], atol=1e-9)

    def check_cuda(self) -> None:
        """The likelihood and its gradient lower for a GPU, without calls to the host."""
        leaves, tree = jax.tree.flatten((self.raw, self.data))
        flat = jax.jit(lambda *leaves: self._evaluate(*jax.tree.unflatten(tree, leaves)))
        program = jax.export.export(flat, platforms=["cuda"])(*leaves)
        np.testing.assert_equal(program.mlir_module().count("callback"), 0)

    def check_scores(self) -> None:
        """On simulated series, the mean slope in each parameter is within 4.5 errors of zero."""
        scores = jax.jit(jax.jacfwd(self.values))(self.raw, self.many)
        error = scores.std(axis=0) / len(scores) ** 0.5 + 1e-9
        _close(scores.mean(axis=0) / error, 0, atol=4.5)


# Those that any data will do for, on any machine.
CHECKS = [x for x in vars(Contract) if x.startswith("check_") and x[6:] not in ("cuda", "scores")]
