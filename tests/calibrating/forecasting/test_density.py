"""The unconstrained density: its Jacobian, priors and resolution."""

from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import calibration
import jfilter as jf
from calibration.forecasting.coordinates import Coordinates
from jfilter.core.arrays import replace
from tests.helpers import close

EVENTS = jf.Events.from_times([0.3, 0.5, 0.6, 2.0, 2.1, 3.5], end=4.0)
HAWKES = jf.Hawkes(0.8, 1.0, 2.0)


def test_it_is_likelihood_times_prior_times_jacobian():
    priors = {"base": "gamma(2, 3)", "jump": lambda x: -x}
    density = calibration.log_density(HAWKES, EVENTS, priors=priors)
    other = jf.Hawkes(0.5, 0.2, 7.0)
    position = density.to_position(other)
    close(position, np.log([0.5, 0.2, 7.0]))
    expected = jf.log_likelihood(other, EVENTS)[0] + position.sum() - 0.2
    expected += stats.gamma.logpdf(0.5, 2, scale=1 / 3) + stats.lognorm.logpdf(7, 2.5, scale=2)
    close(jax.jit(lambda x: density(x))(position), expected)
    close(density.to_model(np.tile(position, (2, 1))).decay, [7, 7])
    texts = {"base": "gamma(2, 3)", "jump": "a function", "decay": "lognormal(2, 2.5)"}
    assert density.priors == texts


@pytest.mark.parametrize(
    ("model", "fixed", "size"),
    [
        (jf.MarkovPoisson(1 - 3 * np.eye(3), [1, 2, 3], [0.2, 0.3, 0.5], [0.4]), (), 12),
        (
            jf.MarkovCategories([[-1, 1], [1, -1]], [[0.5, 0.3, 0.2]] * 2),
            ["probabilities[0][1]"],
            5,
        ),
        (jf.InfectiousDefaults([1.0], [0.05, 0.4], [0.4]), (), 4),
        (jf.GaussianYields([1, 5], [1, 2], [1, 1], 0.01, [0.1], [[1, 0.3], [0.3, 1]]), (), 7),
    ],
)
def test_the_jacobian_is_the_determinant_of_differences(model, fixed, size):
    coordinates = Coordinates.of(model, fixed)
    held = coordinates.layout.flatten(model)
    assert len(coordinates.entries) == size
    close(coordinates.naturals(coordinates.position(held), held), held)
    claimed = jax.jit(lambda x: coordinates.log_jacobian(x, held, np.ones(size, bool)))
    gaps = []
    for point in np.random.default_rng(0).normal(size=(3, size)):
        up, down = (
            coordinates.naturals(point[None] + s * np.eye(size), held) for s in (1e-5, -1e-5)
        )
        slopes = np.asarray(up - down)[:, coordinates.index] / 2e-5
        gaps.append(claimed(point) - np.linalg.slogdet(slopes)[1])
    close(gaps, gaps[0], 1e-7)


def test_too_coarse_a_resolution_is_never_a_wrong_number():
    density = calibration.log_density(jf.CoxCIR(0.1, 1.0, 0.5, levels=2), EVENTS)
    assert density.template.levels > 2
    coarse, at = replace(density, template=replace(density.template, levels=2)), density.initial
    assert np.isnan(jax.jit(lambda x: coarse(x))(at))
    assert coarse.statuses(at).tolist() == [[jf.Status.TRUNCATED]]
    assert not coarse.covering(at).statuses(at).any()


def test_a_saved_fit_refuses_other_data():
    with pytest.raises(jf.InputError, match="not the data that were fitted"):
        calibration.log_density(Path(__file__).parents[2] / "fixtures/format1/cir", EVENTS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": ["speed=normal(0,1)"]}, "no parameter 'speed'"),
        ({"priors": ["base=cauchy(0,1)"]}, "must be one of normal"),
        ({"priors": ["base=gamma(0,1)"]}, "needs finite numbers"),
        ({"priors": ["base=beta(1,1)"]}, "covers only a part"),
        ({"priors": ["base=gamma(1,1)"] * 2}, "two priors"),
        ({"priors": ["base=gamma(1,1)"], "fixed": "base"}, "held fixed"),
        ({"priors": {"base": lambda x: jax.numpy.log(x - 1)}}, "rules out"),
    ],
)
def test_bad_priors_are_named(options, message):
    with pytest.raises(jf.InputError, match=message):
        calibration.log_density(HAWKES, EVENTS, **options)


def test_particles_are_refused():
    with pytest.raises(jf.InputError, match="too rough"):
        calibration.log_density(jf.OUFrailty(0.4, 0.6, [1.5]), EVENTS)
