"""The verdict on one draw."""

import warnings
import zlib
from typing import Any, NamedTuple

import numpy as np

import jfilter as jf
from experiments.sweep.draws import Draw, Drawer

ROUNDING = 1e-10  # in a curve, whose reported error leaves it out
_PROBABILITIES = "probabilities", "default_probability", "survival", "regimes"
_OF_THE_NAME = "default_probability", "survival"  # the same whatever the resolution


class Verdict(NamedTuple):
    """`status` is a `Status`'s name; `faults` say what is wrong with a result that is OK."""

    status: str
    faults: list[str]
    error: float = np.nan
    miss: float = np.nan  # of the log-likelihood, from the finer run's


def drawn(name: str, drawer: Drawer, seed: int) -> Draw:
    return drawer(np.random.default_rng([zlib.crc32(name.encode()), seed]))


def judge(draw: Draw) -> Verdict:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jf.FilterWarning)
        result = jf.filter(draw.model, draw.observations)
        if status := int(result.status[0]):
            return Verdict(jf.Status(status).name, [])
        finer = jf.filter(draw.finer, draw.observations)
    if finer.status[0]:
        return Verdict("OK", [f"the finer run ends {jf.Status(int(finer.status[0])).name}"])

    value, error = float(result.log_likelihood[0]), float(result.error[0])
    allowed = draw.sigmas * (error + float(finer.error[0]))
    faults = _apart("log-likelihood", value, finer.log_likelihood[0], allowed)
    for name in _PROBABILITIES:
        if (mine := getattr(result.posterior, name, None)) is None:
            continue
        faults += _outside(name, mine)
        if name in _OF_THE_NAME and hasattr(finer.posterior, name):
            faults += _apart(name, mine, getattr(finer.posterior, name), allowed)
    if draw.horizons is not None:
        faults += _curve_faults(draw, result.posterior, finer.posterior, allowed)
    return Verdict("OK", faults, error, abs(value - float(finer.log_likelihood[0])))


def _curve_faults(draw: Draw, posterior: Any, finer: Any, allowed: float) -> list[str]:
    assert draw.horizons is not None
    pairs = (draw.model, posterior), (draw.finer, finer)
    curves = [jf.CreditCurve(*pair, **draw.curve) for pair in pairs]
    alive, reference = (np.asarray(curve.survival(draw.horizons))[0] for curve in curves)
    errors = sum(np.asarray(curve.error(draw.horizons))[0] for curve in curves)
    faults = _outside("the curve", alive)
    faults += _apart("the curve", alive, reference, allowed + draw.sigmas * errors + ROUNDING)
    if (rise := np.diff(alive).max()) > ROUNDING:
        faults.append(f"survival rises by {rise:.2g}")
    return faults


def _apart(what: str, value: Any, reference: Any, allowed: Any) -> list[str]:
    miss, allowed = np.broadcast_arrays(np.abs(np.ravel(value) - np.ravel(reference)), allowed)
    if (miss <= allowed).all():
        return []
    worst = np.argmin(miss <= allowed)
    return [f"{what} is off by {miss[worst]:.2g}, with an error of {allowed[worst]:.2g}"]


def _outside(what: str, probabilities: Any) -> list[str]:
    values = np.asarray(probabilities)
    inside = ((values >= -1e-12) & (values <= 1 + 1e-12)).all()
    return [] if inside else [f"{what} runs from {values.min():.6g} to {values.max():.6g}"]
