import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import calibration
import jfilter as jf
from jfilter.core.arrays import replace
from jfilter.engines.bridge import half_line
from jfilter.engines.bridge.cells import Cells, fractions
from jfilter.engines.bridge.hidden import Past
from tests.helpers import close, frequency_matches, within_sampling_error

TERMS = {"maturity": 1.0, "threshold": 0.3, "default_probability": 0.25}
BELOW = jf.BrownianCLRB(1.0, band=[None, -0.2], **TERMS)
DATES = [0.2, 0.4, 0.6]


def pinned_masses(start, end, count):
    """[count + 2] law of the occupation on the cells of `fractions`, given the end point."""
    whole = jnp.ones((), jnp.result_type(start))
    return Cells.from_tails(whole, half_line.pinned_above(start, end, whole, count)).masses


def convolved(distance, left, needed):
    """First passage, then the arcsine law."""

    def part(hit):
        arcsine = 1 - 2 / np.pi * np.arcsin(np.sqrt(needed / (left - hit)))
        return stats.levy.pdf(hit, scale=distance**2) * arcsine

    return integrate.quad(part, 0, left - needed, epsabs=0, epsrel=1e-10)[0]


def tail(model, position, left, needed):
    return float(model.tails(*map(jnp.array, (position, left, needed)))[0])


def test_the_occupation_law():
    close(tail(BELOW, 0.1, 0.6, 0.2), 0.339036, 1e-6)
    for share in (1e-6, 0.3, 0.99):
        close(tail(BELOW, -0.2, 2.0, 2 * share), 1 - 2 / np.pi * np.arcsin(share**0.5), 1e-12)
    for distance in (0.05, 1.0, 6.0):
        close(tail(BELOW, distance - 0.2, 1.0, 0.4), convolved(distance, 1.0, 0.4), 0, 1e-7)
    close(tail(BELOW, -0.7, 1.0, 0.6), 1 - convolved(0.5, 1.0, 0.4), 1e-10)


def test_pinned_laws_average_to_the_free_one():
    ends = np.linspace(-7, 7, 2801)
    masses = jax.vmap(lambda end: pinned_masses(jnp.array(0.3), end, 400))(ends)
    law = Cells(fractions(400, float)[0], stats.norm.pdf(ends, 0.3) * 0.005 @ masses)
    close(
        [law.masses @ law.beyond(x) for x in (0.1, 0.7)],
        [convolved(0.3, 1, x) for x in (0.1, 0.7)],
        1e-5,
    )


def test_the_posterior_and_likelihood_of_the_default_family():
    data = jf.Signals.from_samples([0.2, 0.4], [[-0.3, 0.05], [0.1, 0.1]])
    u, u0 = convolved(0.3, 0.6, 0.2), convolved(0.2, 1.0, 0.3)
    weights = np.array([0.25 * u / u0, 0.75 * (1 - u) / (1 - u0)])
    result = jf.filter(BELOW, data)
    close(result.posterior.default_probability, [weights[0] / weights.sum()], 1e-9)
    steps = stats.norm.logpdf([-0.3, 0.4], 0, 0.2**0.5).sum()
    close(result.log_likelihood, [steps + np.log(weights.sum())], 1e-9)
    mirrored = jf.filter(
        jf.BrownianCLRB(1.0, band=[0.2, None], **TERMS),
        jf.Signals.from_samples([0.2, 0.4], [[0.3, 0.05], [-0.1, 0.1]]),
    )
    close(mirrored.log_likelihood, result.log_likelihood)

    curve = jf.CreditCurve(BELOW, result.posterior)
    by = lambda time: 0.25 / u0 * convolved(0.3, time, 0.2) / weights.sum()  # noqa: E731
    close(curve.survival([0.19, 0.4, 0.6]), [[1, 1 - by(0.4), 1 - by(0.6)]], 1e-9)
    close(curve.hazard(0.0), [0.0])
    assert np.isnan(curve.survival(0.7))
    lost = (
        np.exp(-0.03) * by(0.6)
        + 0.05 * integrate.quad(lambda t: np.exp(-0.05 * t) * by(t), 0.2, 0.6)[0]
    )
    close(jf.cds_legs(curve, 0.6, 0.05).protection, [0.6 * lost], 1e-9)
    close(jf.claim_price(BELOW, result.posterior, 0.05, promised=0.0, recovery=1.0), [lost], 3e-3)
    terms = {"recovery": 0.4, "recovery_at": "maturity"}
    general = jf.claim_price(
        BELOW,
        result.posterior,
        0.05,
        coupon_times=[0.25, 0.5, 0.75, 1.0],
        coupons=[9, 0.01, 0.025, 0.025],
        **terms,
    )
    close(general, jf.bond_price(curve, 0.6, 0.05, coupon=0.1, frequency=4, **terms), 3e-3)


def even(value, occupation, coefficients):
    return 1.0


def swept(model, position, left, needed):
    """`tail` by the grid, which a weight function needs."""
    past = Past.known(jnp.array(model.threshold - needed))
    flat = replace(model, weight=even)
    return float(
        jax.jit(type(flat.engine).outcomes)(
            flat.engine, past, jnp.array(position), jnp.array(left)
        )[0]
    )


def test_the_grid_converges_to_the_closed_form_at_first_order():
    models = [jf.BrownianCLRB(1.0, band=[-50.0, -0.2], steps=n, **TERMS) for n in (32, 128)]
    cases = [(0.1, 0.6, 0.2), (-0.5, 1.0, 0.7), (0.6, 1.0, 0.1)]
    errors = np.array([max(abs(swept(m, *x) - tail(BELOW, *x)) for x in cases) for m in models])
    assert errors[-1] < 2e-3
    assert np.log2(errors[0] / errors[1]) / 2 > 0.9


def test_the_gamma_process_stays_until_its_passage_time():
    exact = stats.gamma.cdf(0.5, 6 * 0.3, scale=0.2)  # still below 0.5 after 0.3
    models = [jf.GammaCLRB(6.0, 0.2, band=[None, 0.5], steps=n, **TERMS) for n in (16, 64)]
    close(tail(models[1], 0.0, 1.0, 0.3), exact, 1e-12)
    errors = [abs(swept(model, 0.0, 1.0, 0.3) - exact) for model in models]
    assert errors[1] < errors[0] / 4 < 0.01  # the grid of a weight spans the whole range


def tilt(value, occupation, c):
    return jnp.exp(-c[0] * (value - 0.5) ** 2) * (1 + occupation)


MODELS = {
    "half-line": BELOW,
    "band": jf.BrownianCLRB(1.0, band=[-0.6, -0.1], steps=32, points=64, **TERMS),
    "gamma": jf.GammaCLRB(6.0, 0.2, band=[0.3, 0.8], steps=32, points=64, **TERMS),
    "local time": jf.LocalTimeCLRB(1.0, -0.2, points=256, **TERMS),
    "joint law": jf.BrownianCLRB(
        1.0, band=[None, -0.2], weight=tilt, coefficients=[0.5], steps=16, points=64, **TERMS
    ),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_predictions_match_simulated_frequencies(name):
    model, paths = MODELS[name], 2000 if name in ("half-line", "local time") else 500
    given, hidden = jf.simulate(model, jax.random.key(0), end=0.6, paths=paths, at=DATES)
    failed = hidden.outcome[:, 1] >= 0.3
    frequency_matches(failed, 0.25)
    unseen = jf.Signals.from_samples([DATES] * paths, given.values[:, :3, 0])
    for data in (given, unseen):
        path = jf.filter(model, data, at=[0.0, 0.6]).posterior
        chance, alive = np.asarray(path.default_probability), np.asarray(path.survival[:, 1])
        close(chance[:, 0], 0.25, 5e-3)
        within_sampling_error(chance[:, 1], 0.25)
        within_sampling_error((failed - chance[:, 1])[:, None] * chance[:, 1:] ** [[0, 1]], 0.0)
        within_sampling_error((hidden.values[:, 2] < 0.3) - alive, 0.0)
    today = jax.tree.map(lambda x: x[0, 0], path)
    frequency_matches(hidden.values[:, 2] < 0.3, jf.CreditCurve(model, today).survival(0.6))
    if name != "local time":
        spent, end = hidden.outcome[:, 1], hidden.outcome[:, 0]
        payoffs = np.maximum(spent[:, None] - np.array([[0.0, 0.2]]), 0)
        within_sampling_error(payoffs, jf.corridor_price(model, today, strike=[0.0, 0.2]))
        frequency_matches(spent > 0.15, jf.corridor_price(model, today, strike=0.15, digital=True))
        price = jf.claim_price(
            model, today, promised=jnp.sin, recovery=jnp.cos, recovery_at="maturity"
        )
        within_sampling_error(np.where(failed, np.cos(end), np.sin(end)), price)


def test_a_hidden_occupation_gives_a_positive_intensity_and_updates_online():
    times, values = np.array([0.2, 0.4, 0.6]), np.array([-0.3, -0.1, -0.4])
    whole = jf.filter(BELOW, jf.Signals.from_samples(times, values))
    law, curve = whole.posterior, jf.CreditCurve(BELOW, whole.posterior)
    assert 0 < law.trend[0] < np.inf
    assert curve.hazard(0.0)[0] > 0.5
    close(curve.spread(1e-5), curve.hazard(0.0), 0, 1e-3)
    close(law.survival * curve.survival(0.4), 1 - law.default_probability, 1e-9)
    early = jf.filter(BELOW, jf.Signals.from_samples(times[:1], values[:1], end=0.3))
    late = jf.filter(
        BELOW, jf.Signals.from_samples(times[1:], values[1:], start=0.3), prior=early.posterior
    )
    close(early.log_likelihood + late.log_likelihood, whole.log_likelihood)
    close(late.posterior.default_probability, law.default_probability)


def test_limits_of_the_threshold():
    data = jf.Signals.from_samples([0.4], [[0.3, 0.0]])
    early = jf.BrownianCLRB(1.0, band=[None, -0.2], **TERMS | {"threshold": 1e-14})
    u, u0 = 2 * stats.norm.cdf([-0.5 / 0.6**0.5, -0.2])
    expected = 0.25 * u / u0 / (0.25 * u / u0 + 0.75 * (1 - u) / (1 - u0))
    close(jf.filter(early, data).posterior.default_probability, [expected], 1e-6)

    def to_normal(value, occupation, c):
        return jnp.exp(value**2 / 2 - (value - 0.4) ** 2 / (2 * 0.6**2))

    terms = {"maturity": 1.0, "threshold": 1 - 1e-9, "default_probability": None}
    late = jf.filter(jf.BrownianCLRB(1.0, band=[None, -0.2], weight=to_normal, **terms), data)
    plain = jf.BrownianInformation(1.0, maturity=1.0, payoffs=[0.4], prior=[1.0], widths=[0.6])
    close(
        late.log_likelihood, jf.log_likelihood(plain, jf.Signals.from_samples([0.4], [0.3])), 1e-3
    )
    close(late.posterior.default_probability, [0.0])


def test_gradients_in_a_finite_band_and_the_threshold_are_real():
    data = jf.Signals.from_samples([0.4], [[0.1, 0.1]])

    @jax.jit
    def value(x):
        terms = TERMS | {"threshold": x[2]}
        return jf.log_likelihood(jf.BrownianCLRB(1.0, band=[x[0], x[1]], steps=32, **terms), data)[
            0
        ]

    at = np.array([-0.6, -0.1, 0.3])
    wide = [(value(at + step) - value(at - step)) / 0.04 for step in 0.02 * np.eye(3)]
    assert np.abs(wide).min() > 1e-3
    close(jax.grad(value)(at), wide, 0, 0.1)


def test_a_fit_says_what_a_given_occupation_cannot_identify():
    data = jf.simulate(BELOW, jax.random.key(0), end=0.6, paths=100, at=DATES).observations
    fit = calibration.fit(BELOW, data, starts=1, diagnose=False)
    assert fit.labels == ["volatility", "default_probability"]
    assert "bias" in fit.warnings[2]
    assert [text.split(":")[0] for text in fit.warnings[:2]] == [
        "Held band at its start",
        "Held threshold at its start",
    ]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([[0.1, 0.1], [0.2, 0.5]], "index 1: .* occupation exceeds the elapsed time"),
        ([[0.1, 0.1], [0.2, 0.05]], "index 1: .* occupation falls"),
        ([[0.1, np.nan], [0.2, 0.05]], "index 0: a sample without its occupation"),
    ],
)
def test_bad_occupations_are_named(values, message):
    with pytest.raises(jf.InputError, match=message):
        jf.filter(BELOW, jf.Signals.from_samples([0.2, 0.4], values))


def test_bad_paths_fail_under_jit_too():
    rows = [[[0, 0], [0.9, x]] for x in (0.1, np.nan, 0.9, -0.4)] + [[[5, 0], [0.9, 0.1]]]
    data = jf.Signals.from_samples([[0, 0.5]] * 5, rows)
    assert jax.jit(jf.filter)(BELOW, data).status.tolist() == [0] + [jf.Status.IMPOSSIBLE] * 4
    assert np.isnan(jax.jit(jf.log_likelihood)(BELOW, data)).tolist() == [False] + [True] * 4


def test_a_default_that_rounding_would_swamp_is_a_status():
    model = jf.BrownianCLRB(0.1, band=[None, -0.7], **TERMS | {"threshold": 0.5})
    result = jax.jit(jf.filter)(model, jf.Signals.from_samples(DATES, [-0.35, -0.714, -0.42]))
    assert result.status[0] == jf.Status.UNRESOLVED


def test_survival_does_not_depend_on_the_unit_of_time():
    days = jf.BrownianCLRB(
        730**-0.5, band=[None, -0.2], maturity=730, threshold=219, default_probability=0.25
    )
    late = jf.filter(days, jf.Signals.from_samples([292.0], [[0.1, 73.0]]).astype(np.float32))
    close(jf.CreditCurve(days, late.posterior).survival(438.0), 1 - late.posterior.mean, 1e-5)
    with pytest.raises(jf.InputError, match="same side"):
        jf.BrownianCLRB(1.0, band=np.array([[-np.inf, 0], [-1, 0]]), **TERMS)
