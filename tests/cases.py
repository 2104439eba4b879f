"""The models under contract: every one in the registry, by default at its example."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jfilter as jf
from calibration.catalogue.registry import FORMS
from calibration.results.params import from_params
from jfilter.engines.bridge import pinned


class Case(NamedTuple):
    model: jf.Model
    end: float = 6.0
    design: dict | None = None  # for `simulate`
    paths: int = 300  # for recovery
    fixed: tuple = ()


STEPPED = jf.Schedule([0.0, 2.5], [2.0, 3.0])
SWITCH = [[-0.5, 0.5], [0.8, -0.8]]
SCALE = ["A", "B", "D"]
BASE = np.array([[0, 0.2, 0.02], [0.3, 0, 0.1], [0, 0, 0]])
DATES = np.linspace(0.25, 6, 24)
FEW = {"at": [0.2, 0.5, 0.7, 1.0, 1.2]}
HIDDEN = FEW | {"occupation": False}
CASH = {"maturity": 1.5, "payoffs": [1.0, 2.0], "prior": [0.3, 0.7]}
TERMS = {"maturity": 1.5, "threshold": 0.4, "default_probability": 0.75}
ACCOUNTS, COARSE = FEW | {"accounts": [0.7], "assets": 1.7}, {"states": 72, "substeps": 32}
PAIR = [[1, 0.4], [0.4, 1]]
# Without resampling, an estimate is smooth in the parameters, and has finite differences to match.
SMOOTH = {"particles": 64, "substeps": 8, "resample_below": 0.0, "least_ess": 0.0}
GUIDED = SMOOTH | {"particles": 16, "substeps": 3}


def cauchy(size, time, c):
    return jnp.log(time / jnp.pi) + c[0] - jnp.log((jnp.exp(c[0]) * time) ** 2 + size**2)


def pinned_cauchy(rng, terminal, dates, c):
    """Brownian motion on a stable clock, whose total given the end is inverse gamma."""
    clock = np.exp(c[0]) * np.append(dates, CASH["maturity"])
    total = (terminal**2 + clock[-1] ** 2) / (2 * rng.exponential(size=len(terminal)))
    return pinned.brownian(
        rng, terminal, np.column_stack([pinned.stable(rng, total, clock), total])
    )


def cauchy_steps(rng, lengths, c):
    return np.exp(c[0]) * lengths * rng.standard_cauchy(lengths.shape)


def example(name):
    return from_params(FORMS[name].model, dict(FORMS[name].example), name)


# Those that need a design, cheaper settings, or options that the example leaves out.
_SPECIAL = {
    "cir": Case(example("cir"), design={"exposure": STEPPED}),
    "frailty": Case(example("frailty"), design={"exposure": jf.Pool(12)}),
    "hawkes": Case(jf.Hawkes(0.4, 0.3, 2.0), design={"exposure": STEPPED}),
    "markov": Case(
        jf.MarkovPoisson(SWITCH, [[0.3, 0.5], [2.0, 1.5]], coefficients=[0.4]),
        design={"exposure": STEPPED, "covariates": jf.Schedule([0, 1, 4], [0, 1, -1])},
    ),
    "infectious": Case(
        example("infectious"),
        design={"exposure": jf.Pool(25)},
    ),
    "ratings": Case(example("ratings"), paths=120),
    "factor-ratings": Case(example("factor-ratings"), paths=120),
    "counts": Case(example("counts"), design={"exposure": 100}),
    "cir-counts": Case(
        jf.CIRCounts(0.5, 0.6, [0.05], states=24, substeps=16), design={"exposure": 30}, paths=12
    ),
    "panel": Case(example("panel"), 4.0, {"exposure": 24}, 100),
    "signal": Case(example("signal"), design={"at": DATES}, paths=100),
    "short-rate": Case(example("short-rate"), design={"at": DATES}, paths=100),
    "categories": Case(example("categories"), design={"at": DATES}),
    "grid-cir": Case(
        jf.GridCIR([3.0], [0.5, 0.8], [1.0, 1.5], [0.9, 1.0], states=24, substeps=24),
        paths=12,
        fixed=("kappa", "sigma[1]"),
    ),
    "diffusion": Case(
        jf.GridDiffusion(
            [0.3, -0.2],
            np.linspace(-5, 5, 30),
            drift=lambda x, c: -x,
            volatility=lambda x, c: jnp.exp(c[1]),
            intensity=lambda x, c: jnp.exp(c[0] + x / 2),
            reflecting=(True, True),
            substeps=16,
        ),
        paths=24,
    ),
    "bridge": Case(jf.BrownianInformation(0.6, price_rate=0.03, **CASH), 1.2, FEW),
    "gamma-bridge": Case(jf.GammaInformation(8.0, widths=[0.2, 0.1], **CASH), 1.2, FEW, 80),
    "stable-bridge": Case(example("stable-bridge"), 1.2, FEW),
    "nig-bridge": Case(example("nig-bridge"), 1.2, FEW),
    "levy-bridge": Case(
        jf.LevyInformation([-1.0], cauchy, sampler=pinned_cauchy, **CASH), 1.2, FEW
    ),
    "clrb": Case(jf.BrownianCLRB(0.8, band=[None, -0.3], points=32, **TERMS), 1.2, HIDDEN, 300),
    "gamma-clrb": Case(
        jf.GammaCLRB(6.0, 0.2, band=[0.5, 1.1], steps=16, **TERMS),
        1.2,
        FEW,
        100,
        ("band", "threshold"),
    ),
    "local-time-clrb": Case(
        jf.LocalTimeCLRB(0.8, 0.3, points=128, **TERMS), 1.2, HIDDEN, fixed=("level", "threshold")
    ),
    "levy-clrb": Case(
        jf.LevyCLRB([-1.0], cauchy, sampler=cauchy_steps, band=[None, -0.5], steps=48, **TERMS),
        1.2,
        FEW,
        16,
        ("band", "threshold"),
    ),
    "yields": Case(
        example("yields"),
        design={"at": DATES},
        paths=40,
    ),
    "linear": Case(
        jf.LinearGaussian([[-0.8]], [0.7], [[1.0]], [0.3], [0.4], None, PAIR, cumulative=True),
        design={"at": DATES},
        paths=60,
        fixed=("design", "correlation"),
    ),
    "bridge-factor": Case(example("bridge-factor"), 1.2, FEW, fixed=("kappa", "sigma")),
    "multi-cir": Case(
        jf.MultiFactorCIR([0.2, 0.6], [1.0, 0.5], [0.5, 0.4], **SMOOTH),
        1.2,
        paths=150,
        fixed=("kappa", "theta[1]", "sigma[1]"),
    ),
    "affine": Case(
        jf.AffineJumpDiffusion([0.5], [1.0], [0.4], [0.5], [0.4], [0.2], [1.5], **SMOOTH),
        1.2,
        FEW,
        100,
        ("kappa", "sigma", "jump_rate", "jump_size", "contagion"),
    ),
    "ou-frailty": Case(
        jf.OUFrailty(0.4, 0.6, [1.5], [0.4], **SMOOTH),
        1.2,
        {"covariates": jf.Schedule([0, 0.5], [1, -1])},
        150,
        ("kappa",),
    ),
    "beliefs": Case(
        jf.MarketBeliefs(SWITCH, [[0.5], [2.0]], [0, 1.2], [[0.0], [1.0]], [0.5], **SMOOTH),
        1.2,
        FEW,
        100,
        ("generator", "information", "prices[0]"),
    ),
    "cds": Case(jf.CIRSpreads([1, 3], 0.4, 0.05, 0.1, [2e-3] * 2, **GUIDED), 1.2, FEW, 30),
    "quadratic-yields": Case(
        jf.QuadraticYields([1, 5], [0.3], [0.2], [0.03], [2e-3] * 2, **GUIDED), 1.2, FEW, 30
    ),
    "sqrt-yields": Case(
        jf.SquareRootYields([1, 5], 0.4, 0.05, 0.06, [2e-3] * 2, **GUIDED), 1.2, FEW, 30
    ),
    "libor": Case(
        jf.HJMLibor([1, 5], [0.04, 0.05], 0.04, 0.2, [2e-3] * 2, risk_speed=0.4, **GUIDED),
        1.2,
        FEW,
        30,
        ("elasticity", "risk_speed", "risk_mean", "risk_volatility", "risk_elasticity"),
    ),
    "jump-diffusion": Case(
        jf.JumpDiffusion(
            [0.3, -0.7],
            initial=lambda z, c: jnp.exp(c[1]) * z,
            drift=lambda x, c: -x / 2,
            volatility=lambda x, c: jnp.exp(c[1]),
            intensity=lambda x, c: jnp.exp(c[0] + x),
            jump_rate=lambda x, c: 0.3,
            jump=lambda x, z, c: 0.3 * z,
            default_jump=lambda x, z, kind, c: -0.1,
            **SMOOTH,
        ),
        1.2,
        paths=150,
    ),
    "state-space": Case(
        jf.StateSpace(
            [0.3, -0.7],
            initial=lambda z, c: c[0] + z / 2,
            transition=lambda x, z, gap, c: x + jnp.sqrt(gap) * z / 2,
            log_density=lambda x, y, c: jax.scipy.stats.norm.logpdf(y, x, jnp.exp(c[1])),
            sampler=lambda x, z, c: x + jnp.exp(c[1]) * z,
            **SMOOTH | {"substeps": 1},
        ),
        1.2,
        FEW,
        40,
    ),
    "merton": Case(example("merton"), 1.2, FEW | {"rate": 0.02, "liabilities": 3.0}),
    "structural": Case(
        jf.NoisyAssets(0.05, 0.3, 1.0, 0.15, 1.6, None, [0.5], 0.4, 1.0, 0.5, points=40, reach=7.5),
        1.2,
        FEW,
        48,
    ),
    "structural-regimes": Case(
        jf.RegimeAssets(
            [[0.8, 0.2], [0.3, 0.7]],
            [0.1, -0.1],
            [0.25, 0.35],
            1.0,
            0.2,
            assets=1.6,
            points=64,
            reach=9.0,
        ),
        1.0,
        paths=16,
        fixed=("transition", "drift", "volatility[1]", "assets"),
    ),
    "structural-delayed": Case(
        jf.LinearAccounts(0.6, 0.1, 0.5, [0.1, -1.0], 0.3, [1.0, 3.0], 0.5, 1.0, **COARSE),
        1.2,
        ACCOUNTS,
        12,
        ("kappa", "sigma", "stock_drift[1]", "jump_rate[1]", "barrier"),
    ),
    "delayed-accounts": Case(
        jf.DelayedAccounts(
            [0.2, -1.0],
            0.3,
            factor_drift=lambda x, c: c[0] - x / 2,
            factor_volatility=lambda x, c: 0.5,
            stock_drift=lambda x, c: -x / 2,
            jump_rate=lambda x, c: jnp.exp(x),
            asset_drift=lambda x, c: -x / 10,
            asset_volatility=lambda x, c: jnp.exp(c[1]),
            barrier=lambda x, c: 1.0,
            **COARSE,
        ),
        1.2,
        ACCOUNTS,
        12,
    ),
}


CASES = {name: _SPECIAL.get(name) or Case(example(name), form.end) for name, form in FORMS.items()}
# Routes of their own within a model.
CASES |= {
    "cds-quadrature": Case(example("cds"), 1.2, FEW, 60),
    "merton-noise": Case(jf.Merton(0.03, 0.2, 0.2), 1.2, FEW | {"rate": 0.02}, 150),
}
