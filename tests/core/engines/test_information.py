import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.special import gammaln
from scipy import integrate, optimize, stats

import calibration
import jfilter as jf
from jfilter.core.arrays import replace
from tests.helpers import close, frequency_matches, within_sampling_error

CASH = {"maturity": 2.0, "payoffs": np.array([0.6, 1.0, 1.8]), "prior": np.array([0.2, 0.5, 0.3])}
WIDTHS = np.array([0.1, 0.05, 0.3])
TIMES, RISING = np.array([0.3, 0.8, 1.5]), np.array([0.1, 0.35, 0.55])
PATH = jf.Signals.from_samples(TIMES, RISING)
DRIVERS = {
    "brownian": (lambda **x: jf.BrownianInformation(0.5, **x), lambda t: stats.norm(0, t**0.5)),
    "gamma": (lambda **x: jf.GammaInformation(4.0, **x), lambda t: stats.gamma(4 * t)),
    "stable": (lambda **x: jf.StableInformation(0.9, **x), lambda t: stats.levy(0, (0.9 * t) ** 2)),
    "nig": (  # with a skew, which pinning must remove
        lambda **x: jf.NIGInformation(3.0, 0.4, **x),
        lambda t: stats.norminvgauss(1.2 * t, 0.4 * t, scale=0.4 * t),
    ),
}


@given(
    sigma=st.floats(0.05, 5),
    values=st.lists(st.floats(-3, 3), min_size=3, max_size=3),
    continuous=st.booleans(),
)
def test_brownian_likelihood_is_a_mixture_of_multivariate_normals(sigma, values, continuous):
    bridge = np.minimum.outer(TIMES, TIMES) - np.outer(TIMES, TIMES) / 2
    logs = [
        stats.multivariate_normal(
            sigma * h * TIMES, bridge + np.outer(TIMES, TIMES) * (sigma * w) ** 2
        ).logpdf(values)
        for h, w in zip(CASH["payoffs"], WIDTHS * continuous, strict=True)
    ]
    logs += np.log(CASH["prior"])
    model = jf.BrownianInformation(sigma, widths=WIDTHS if continuous else None, **CASH)
    result = jf.filter(model, jf.Signals.from_samples(TIMES, values))
    close(result.log_likelihood, [np.logaddexp.reduce(logs)], 1e-9)
    close(result.posterior.probabilities[0], np.exp(logs - np.logaddexp.reduce(logs)), 1e-9)


@pytest.mark.parametrize("name", DRIVERS)
def test_likelihood_and_posterior_match_the_levy_densities(name):
    build, law = DRIVERS[name]
    steps = law(np.diff(TIMES, prepend=0)).logpdf(np.diff(RISING, prepend=0)).sum()

    def ratio(z):
        return np.exp(law(0.5).logpdf(z - 0.55) - law(2.0).logpdf(z))

    weights = CASH["prior"] * ratio(CASH["payoffs"])
    result = jf.filter(build(**CASH), PATH)
    close(result.log_likelihood, [steps + np.log(weights.sum())], 1e-9)
    close(result.posterior.probabilities[0], weights / weights.sum(), 1e-9)

    model = build(widths=WIDTHS, **CASH)
    centres = CASH["payoffs"]
    prior = (
        stats.lognorm(WIDTHS, scale=centres)
        if model.levy().increasing
        else stats.norm(centres, WIDTHS)
    )
    density = lambda z: np.array([1, z]) * (CASH["prior"] @ prior.pdf(z)) * ratio(z)  # noqa: E731
    low = 0.55 if model.levy().increasing else -1.0
    total, first = integrate.quad_vec(density, low, 12, points=[0.6, 1.0, 1.8], epsabs=1e-12)[0]
    result = jf.filter(model, PATH)
    close(result.log_likelihood, [steps + np.log(total)], 1e-8)
    close(result.posterior.mean, [first / total], 1e-8)


@pytest.mark.parametrize("widths", [None, WIDTHS], ids=["discrete", "continuous"])
@pytest.mark.parametrize("name", DRIVERS)
def test_a_hair_before_maturity(name, widths):
    late = jf.Signals.from_samples([1.0, 2 - 1e-12], [0.4, 1 - 1e-13])
    result = jf.filter(DRIVERS[name][0](widths=widths, **CASH), late)
    assert np.isfinite(result.log_likelihood).all()
    close(result.posterior.mean, [1.0], 1e-9)


@pytest.mark.parametrize("name", DRIVERS)
def test_prices_are_martingales_and_options_match_simulation(name):
    model = DRIVERS[name][0](**CASH)
    data, hidden = jf.simulate(model, jax.random.key(0), end=1.5, paths=3000, at=[0.5, 1.2, 1.5])
    frequency_matches(hidden.values[:, 0] == 0.6, 0.2)
    path = jf.filter(model, data, at=[0.0, 0.5, 1.2, 1.5]).posterior
    prices = np.asarray(jf.cash_flow_price(model, path, 0.05)) * np.exp(
        -0.05 * np.asarray(path.time)
    )
    within_sampling_error(path.probabilities[:, 1:], CASH["prior"])
    within_sampling_error((prices[:, 3] - prices[:, 1]) * (prices[:, 1] - prices[0, 0]), 0.0)
    within_sampling_error((hidden.values[:, 0] - path.mean[:, 2]) * path.mean[:, 2], 0.0)
    today, strikes = jax.tree.map(lambda x: x[0, 0], path), np.array([0.9, 1.2])
    for kind, sign in (("call", 1), ("put", -1)):
        payoffs = np.maximum(sign * (prices[:, 2:3] - strikes * np.exp(-0.06)), 0)
        within_sampling_error(payoffs, jf.option_price(model, today, strikes, 1.2, 0.05, kind=kind))


def test_the_closed_form_option_equals_the_quadrature():
    exact, narrow = (jf.BrownianInformation(0.9, widths=x, **CASH) for x in (None, [1e-6] * 3))
    prices = [
        jf.option_price(m, jf.filter(m, PATH).posterior, [0.7, 1.0], 1.8, 0.03)
        for m in (exact, narrow)
    ]
    close(*prices, 1e-5)


def test_prices_invert_to_the_information_with_their_jacobian():
    terms = {"maturity": 2.0, "payoffs": [0.4, 1.0], "prior": [0.3, 0.7]}
    plain, priced = (jf.BrownianInformation(1.3, price_rate=x, **terms) for x in (None, 0.03))

    def prices(values):
        path = jf.filter(plain, jf.Signals.from_samples(TIMES, values), at=TIMES).posterior
        return np.asarray(jf.cash_flow_price(plain, path, 0.03)[0])

    slopes = (prices(RISING + 1e-6) - prices(RISING - 1e-6)) / 2e-6
    expected = jf.log_likelihood(plain, PATH) - np.log(slopes).sum()
    close(jf.log_likelihood(priced, jf.Signals.from_samples(TIMES, prices(RISING))), expected, 1e-8)
    opened = jf.Signals.from_samples([0, *TIMES], [0.82 * np.exp(-0.06), *prices(RISING)])
    other = jf.BrownianInformation(1.3, price_rate=0.03, **terms | {"prior": [0.9, 0.1]})
    close(jf.log_likelihood(other, opened), expected, 1e-8)


def test_steps_too_small_for_a_float_are_censored():
    model = jf.GammaInformation(3.0, **CASH)
    data = jf.simulate(model, jax.random.key(0), end=1.5, paths=200).observations
    assert np.sum(data.values == data.previous) > 1000
    fit = calibration.fit(jf.GammaInformation(1.0, **CASH), data, diagnose=False)
    assert abs(fit.params["activity"] - 3) < 4 * fit.stderr["activity"]
    assert "steps of zero" in fit.warnings[0]


@pytest.mark.parametrize("cut", [1.0, 0.8], ids=["between samples", "at a sample"])
def test_online_updates(cut):
    old = cut > TIMES
    model = jf.GammaInformation(4.0, **CASH)
    early = jf.filter(model, jf.Signals.from_samples(TIMES[old], RISING[old], end=cut))
    late = jf.filter(
        model, jf.Signals.from_samples(TIMES[~old], RISING[~old], start=cut), prior=early.posterior
    )
    whole = jf.filter(model, PATH)
    close(early.log_likelihood + late.log_likelihood, whole.log_likelihood)
    close(late.posterior.probabilities, whole.posterior.probabilities)


@pytest.mark.parametrize(
    ("model", "times", "values", "message"),
    [
        (
            jf.BrownianInformation(1.0, **CASH),
            [1, 2],
            [0, 0],
            "index 1: a time at or past the matur",
        ),
        (jf.BrownianInformation(1.0, **CASH), [0, 1], [1, 0], "index 0: .* must be zero"),
        (jf.GammaInformation(1.0, **CASH), [0.5, 1], [0.3, 0.2], "index 1: .* falls"),
        (
            jf.BrownianInformation(
                1.0, maturity=2, payoffs=[0, 1], prior=[0.5, 0.5], price_rate=0.1
            ),
            [1.0],
            [0.95],
            "index 0: .* outside the range",
        ),
    ],
)
def test_bad_paths_are_named(model, times, values, message):
    with pytest.raises(jf.InputError, match=message):
        jf.filter(model, jf.Signals.from_samples(times, values))


def test_bad_priors_and_impossible_paths():
    with pytest.raises(jf.InputError, match="prior must be probabilities that sum to 1"):
        jf.BrownianInformation(1.0, **CASH | {"prior": [0.5, 0.5, 0.5]})
    with pytest.warns(jf.FilterWarning, match="probability zero"):
        jf.filter(jf.GammaInformation(1.0, **CASH), jf.Signals.from_samples([1.0], [2.5]))


def test_a_price_that_float32_cannot_tell_from_a_payoff_fails():
    model = jf.BrownianInformation(
        1.0, price_rate=0.0, maturity=1.0, payoffs=[1.0, 2.0], prior=[0.3, 0.7]
    )
    prices = jf.Signals.from_samples([[0.5], [0.5]], [[1.9], [2 - 1e-6]]).astype(np.float32)
    assert (jax.jit(jf.filter)(model, prices).status != 0).tolist() == [False, True]


BOND = {"maturity": 5.0, "payoffs": np.array([35.0, 70, 100]), "prior": np.array([0.05, 0.15, 0.8])}


def gamma_call(activity, expiry, strike=85.0):
    """After 20 at time 1.5. Given the payoff, a beta-distributed share of the rest comes."""
    payoffs, span, left = BOND["payoffs"], activity * (expiry - 1.5), activity * (5 - expiry)

    def chances(position, shape):
        rest = np.maximum(payoffs - position, 1e-300)
        weights = BOND["prior"] * np.exp(
            (shape - 1) * np.log(rest / payoffs) + (shape - 5 * activity) * np.log(payoffs)
        )
        weights = weights * (payoffs > position)
        return weights / weights.sum()

    def pays(position):
        return chances(position, left) @ payoffs * np.exp(-0.03 * (5 - expiry)) > strike

    # The call pays on a union of intervals, whose ends are found by bisection.
    grid = np.linspace(20, 100, 4002)[:-1]
    cuts = [20.0, 100.0]
    for i in np.flatnonzero(np.diff([pays(x) for x in grid])):
        cuts.append(optimize.bisect(lambda x: pays(x) - 0.5, grid[i], grid[i + 1], xtol=1e-13))
    cuts = np.array([x if abs(x - round(x)) > 1e-9 else round(x) for x in sorted(cuts)])
    shares = stats.beta.cdf((cuts[:, None] - 20) / (payoffs - 20), span, left)
    paying = np.array([pays(x) for x in (cuts[1:] + cuts[:-1]) / 2]) @ np.diff(shares, axis=0)
    gains = payoffs * np.exp(-0.03 * (5 - expiry)) - strike
    return np.exp(-0.03 * (expiry - 1.5)) * (chances(20, 3.5 * activity) * paying) @ gains


def test_gamma_options_whose_steps_underflow():
    model = jf.GammaInformation(1.7, **BOND)
    law = jf.filter(model, jf.Signals.from_samples([1.5], [20.0])).posterior
    close(gamma_call(1.7, 1.5 + 1 / 12), 0.13032, 1e-5)
    for expiry in (1.5 + 1 / 365, 1.5 + 1 / 12, 4.9, 4.999):
        close(jf.option_price(model, law, 85.0, expiry, 0.03), [gamma_call(1.7, expiry)], 1e-4)


def own_gamma(size, time, c):
    return (c[0] * time - 1) * jax.numpy.log(size) - jax.scipy.special.gammaln(c[0] * time)


def test_a_density_of_ones_own_goes_on_below_the_smallest_float():
    model, preset = (
        jf.LevyInformation([1.7], own_gamma, True, **BOND),
        jf.GammaInformation(1.7, **BOND),
    )
    law = jf.filter(model, jf.Signals.from_samples([1.5], [20.0])).posterior
    close(jf.option_price(model, law, 85.0, 4.999, 0.03), [gamma_call(1.7, 4.999)], 1e-4)
    late = jf.Signals.from_samples([4.999], [68.0])
    spread = [replace(x, widths=np.full(3, 0.1)) for x in (model, preset)]
    close(*(jf.log_likelihood(x, late) for x in spread), 1e-8)


@pytest.mark.parametrize("name", DRIVERS)
def test_options_at_the_shortest_and_longest_expiries(name):
    """They tend to the payment on today's price, and on the cash flow itself."""
    model = DRIVERS[name][0](**CASH)
    law, strikes = jf.filter(model, PATH).posterior, np.array([0.7, 1.2])
    now, last = (
        jf.option_price(model, law, strikes, x, kind="put") for x in (1.5 + 1e-4, 2 - 1e-4)
    )
    close(now[0], np.maximum(strikes - law.mean[0], 0), 1e-3)
    close(last, law.probabilities @ np.maximum(strikes[None] - CASH["payoffs"][:, None], 0), 1e-3)


@pytest.mark.parametrize("name", ["brownian", "gamma"])
def test_an_initial_value_is_the_known_position_or_is_refused(name):
    model, sample = DRIVERS[name][0](**CASH), jf.Signals.from_samples
    close(
        jf.log_likelihood(model, sample(TIMES, RISING, initial=0.0)), jf.log_likelihood(model, PATH)
    )
    moved = sample(TIMES, RISING, initial=0.05)
    with pytest.raises(jf.InputError, match="`initial` value at time zero"):
        jf.log_likelihood(model, moved)
    late = sample(TIMES[1:], RISING[1:], start=TIMES[0], initial=RISING[0])
    with pytest.raises(jf.InputError, match="give that value as a sample"):
        model.engine.check_departure(late, None)
    assert np.isnan([jax.jit(jf.log_likelihood)(model, x) for x in (moved, late)]).all()
    early = jf.filter(model, sample(TIMES[:1], RISING[:1]))
    rest = jf.filter(model, late, prior=early.posterior)
    close(early.log_likelihood + rest.log_likelihood, jf.log_likelihood(model, PATH))


def test_an_initial_price_takes_the_priors_place():
    model = jf.BrownianInformation(
        1.3, price_rate=0.03, maturity=2.0, payoffs=[0.4, 1], prior=[0.5, 0.5]
    )
    prices = [0.8, 0.7, 0.9]
    opened = jf.Signals.from_samples([0, *TIMES], [0.85, *prices])
    given = jf.Signals.from_samples(TIMES, prices, initial=0.85)
    close(jf.log_likelihood(model, given), jf.log_likelihood(model, opened))


def test_the_error_covers_rounding():
    model = jf.BrownianInformation(2.0, **BOND)
    data = jf.Signals.from_samples([1.0, 2.0], [200.3, 399.1])
    single = jf.filter(model, data.astype(np.float32))
    assert abs(single.log_likelihood - jf.log_likelihood(model, data)) < single.error < 0.1


def test_a_path_that_rounds_onto_a_payoff_has_reached_it():
    def density(size, time, c):
        return (c[0] * time - 1) * jnp.log(size) - size - gammaln(c[0] * time)

    terms = {"maturity": 1.0, "payoffs": [28.0, 100.0], "prior": [0.01, 0.99]}
    data = jf.Signals.from_samples([0.5, 0.97], [20.0, 28.0])
    own = jf.filter(jf.LevyInformation([2.0], density, True, **terms), data)
    close(own.posterior.probabilities, [[1, 0]], 1e-9)
    close(own.log_likelihood, jf.log_likelihood(jf.GammaInformation(2.0, **terms), data), 1e-9)
