"""The models under contract. One entry enrols a model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jfilter as jf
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


def cauchy(size, time, c):
    return jnp.log(time / jnp.pi) + c[0] - jnp.log((jnp.exp(c[0]) * time) ** 2 + size**2)


def pinned_cauchy(rng, terminal, dates, c):
    """Brownian motion on a stable clock, whose total given the end is inverse gamma."""
    clock = np.exp(c[0]) * np.append(dates, CASH["maturity"])
    total = (terminal**2 + clock[-1] ** 2) / (2 * rng.exponential(size=len(terminal)))
    return pinned.brownian(
        rng, terminal, np.column_stack([pinned.stable(rng, total, clock), total])
    )


CASES = {
    "cir": Case(jf.CoxCIR(0.6, 1.2, 0.9), design={"exposure": STEPPED}),
    "piecewise-cir": Case(jf.PiecewiseCIR([3.0], [0.5, 1.0], [2.0, 4.0], 1.5, initial_rate=1.0)),
    "frailty": Case(jf.GammaFrailty(2.0, 9.0), design={"exposure": jf.Pool(12)}),
    "markov": Case(
        jf.MarkovPoisson(SWITCH, [[0.3, 0.5], [2.0, 1.5]], coefficients=[0.4]),
        design={"exposure": STEPPED, "covariates": jf.Schedule([0, 1, 4], [0, 1, -1])},
    ),
    "infectious": Case(
        jf.InfectiousDefaults([1.0], [0.05, 0.4], [0.4], [0.7, 0.3]),
        design={"exposure": jf.Pool(25)},
    ),
    "ratings": Case(jf.MarkovRatings(SCALE, SWITCH, [BASE, 4 * BASE]), paths=120),
    "factor-ratings": Case(
        jf.FactorRatings(SCALE, SWITCH, BASE, [[1, 1, 1], [0.5, 4, 6]]), paths=120
    ),
    "counts": Case(jf.MarkovCounts(SWITCH, [[0.01, 0.05], [0.04, 0.1]]), design={"exposure": 100}),
    "cir-counts": Case(
        jf.CIRCounts(0.5, 0.6, [0.05], states=24, substeps=16), design={"exposure": 30}, paths=12
    ),
    "signal": Case(
        jf.MarkovSignal(SWITCH, [[-1.0], [1.5]], [0.6], [0.5, 2.0]), design={"at": DATES}, paths=100
    ),
    "short-rate": Case(
        jf.RegimeShortRate(SWITCH, 2.0, [0.01, 0.06], 0.02), design={"at": DATES}, paths=100
    ),
    "categories": Case(
        jf.MarkovCategories(SWITCH, [[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]]), design={"at": DATES}
    ),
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
    "bridge": Case(jf.BrownianInformation(1.5, price_rate=0.03, **CASH), 1.2, FEW),
    "gamma-bridge": Case(jf.GammaInformation(8.0, widths=[0.2, 0.1], **CASH), 1.2, FEW, 80),
    "stable-bridge": Case(jf.StableInformation(2.0, **CASH), 1.2, FEW),
    "nig-bridge": Case(jf.NIGInformation(3.0, 0.5, **CASH), 1.2, FEW),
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
}
