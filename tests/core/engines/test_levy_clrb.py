"""A CLRB over a process of the user's own, against the presets with their closed forms."""

import jax
import numpy as np
import pytest

import jfilter as jf
from experiments.sweep.bridges import gamma_density, normal_density
from tests.helpers import close

TERMS = {"maturity": 1.5, "threshold": 0.4, "default_probability": 0.2}
TIMES = [0.2, 0.45, 0.6]
PAIRS = {
    "brownian": (
        jf.LevyCLRB([0.0], normal_density, band=[None, -0.3], **TERMS),
        jf.BrownianCLRB(1.0, band=[None, -0.3], **TERMS),
        [[-0.2, -0.5, -0.25], [0.3, 0.1, 0.6]],
    ),
    "gamma": (
        jf.LevyCLRB([6.0], gamma_density, rises=True, band=[3.0, 5.5], **TERMS),
        jf.GammaCLRB(6.0, 1.0, band=[3.0, 5.5], **TERMS),
        [[1.0, 3.4, 4.0], [0.4, 1.1, 2.5]],
    ),
}


@pytest.mark.parametrize("name", ["brownian", pytest.param("gamma", marks=pytest.mark.slow)])
def test_a_users_process_gives_the_presets_results_within_its_error(name):
    own, preset, paths = PAIRS[name]
    data = jf.Signals.from_samples([TIMES] * 2, paths)
    found = jax.jit(jf.filter)(own, data)
    exact = jax.jit(lambda model: model.engine.filter(data, None, None))(preset.broadcast(2))
    assert not found.status.any()
    assert (abs(found.log_likelihood - exact.log_likelihood) <= found.error).all()
    close(found.log_likelihood, exact.log_likelihood, 0.01)
    close(found.posterior.default_probability, exact.posterior.default_probability, 0.005)


def test_a_cauchy_process_from_the_edge_has_the_arcsine_law():
    """As every symmetric Lévy process does, however heavy its tails."""

    def cauchy(size, time, c):
        return jax.numpy.log(time / np.pi / (time**2 + size**2))

    model, amounts = (
        jf.LevyCLRB([0.0], cauchy, band=[None, 0.0], **TERMS),
        np.array([0.2, 0.5, 0.9]),
    )
    zero = jax.numpy.zeros(())
    more = jax.jit(lambda model: model.tails(zero, zero + 1, amounts)[0])(model)
    close(more, 1 - 2 / np.pi * np.arcsin(amounts**0.5), 0.02)


def test_simulation_needs_a_sampler():
    with pytest.raises(jf.InputError, match="sampler"):
        jf.simulate(PAIRS["brownian"][0], jax.random.key(0), end=1.0)
