"""What a job records of itself. Its identity is all that its results depend on."""

import hashlib
import platform
from functools import cache
from importlib.metadata import version
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jfilter as jf
from calibration.catalogue.registry import name_of
from calibration.fitting.method import Method
from calibration.jobs import devices
from calibration.jobs.intake import Intake
from calibration.results.params import plain, to_params

_PACKAGES = ("jfilter", "jax", "jaxlib", "equinox", "optax", "numpy", "pandas", "pyarrow")
_version = cache(version)  # each call searches the installed packages


def identity(
    model: jf.Model, method: Method, intake: Intake, seed: int, options: dict[str, Any]
) -> dict[str, Any]:
    """Options at their defaults are left out, so that a later version may add more."""
    usual, params = Method(), to_params(model)
    options = {k: x for k, x in options.items() if x is not None and k not in intake.digests}
    for name in ("fixed", "starts", "optimizer", "max_steps", "polish"):
        if getattr(method, name) != getattr(usual, name):
            options[name] = getattr(method, name)
    if not isinstance(method.optimizer, str | None):
        options["optimizer"] = f"optax, sha256 {_trial_run(method.optimizer, method.max_steps)}"
    if np.dtype(method.dtype) != np.float64:
        options["dtype"] = np.dtype(method.dtype).name
    if method.term is not None or any(map(callable, vars(model).values())):
        options["functions_sha256"] = _witness(model, method, intake)
    return {
        "model": name_of(model),
        "start": params[0] | params[1] if method.from_model else None,
        "options": {name: _written(x) for name, x in options.items()},
        "seed": seed,
        "input": {
            "sha256" if name == "data" else f"{name}_sha256": digest
            for name, digest in intake.digests.items()
        },
    }


def _written(value: object) -> object:
    return plain(value) if isinstance(value, bool | list | tuple | dict) else str(value)


def _witness(model: jf.Model, method: Method, intake: Intake) -> str:
    """Functions cannot be compared, but what they give at two points can."""
    points = [model, jax.tree.map(lambda x: x * (1 + 2**-20), model)]
    values = [] if method.term is None else [np.sum(method.term(x)) for x in points]
    if any(map(callable, vars(model).values())):
        values += [jf.log_likelihood(model, next(intake.pieces(model)).observations[0])[0]]
    return hashlib.sha256(" ".join(f"{float(x):.9g}" for x in values).encode()).hexdigest()


def _trial_run(optimizer: optax.GradientTransformation, steps: int) -> str:
    """An optimiser is made of functions too. It is known by its path down a fixed bowl."""
    optimizer, first = optax.with_extra_args_support(optimizer), jnp.array([3.0, 5.0])

    def bowl(x: jax.Array) -> jax.Array:
        return (x[0] - 1) ** 2 + 10 * (x[1] - 2) ** 2

    def step(carry: tuple[jax.Array, optax.OptState], _: None) -> tuple[Any, jax.Array]:
        (x, memory), (value, slope) = carry, jax.value_and_grad(bowl)(carry[0])
        change, memory = optimizer.update(slope, memory, x, value=value, grad=slope, value_fn=bowl)
        return (x + change, memory), x

    path = jax.lax.scan(step, (first, optimizer.init(first)), length=min(steps, 1000) + 1)[1]
    marks = np.asarray(path)[[min(2**k, len(path) - 1) for k in range(11)]]
    return hashlib.sha256(" ".join(f"{x:.6g}" for x in marks.ravel()).encode()).hexdigest()


def machine(chosen: tuple[Any, ...]) -> dict[str, Any]:
    """This host."""
    versions = {name: _version(name) for name in _PACKAGES}
    return {
        "versions": {"python": platform.python_version(), **versions},
        "devices": [devices.describe(device) for device in chosen[:64]],
    }
