"""Standard errors from the exact Hessian, and the directions in which there are none."""

from typing import NamedTuple

import numpy as np

# A direction is flat if one standard error along it multiplies a parameter by more than e^20.
_FLAT = 1 / 20**2
_INVOLVED = 0.05


class Uncertainty(NamedTuple):
    """For one fit with P natural entries."""

    covariance: np.ndarray  # [P, P], across the directions that the data determine
    sandwich: np.ndarray | None
    undetermined: np.ndarray  # [P] entries that move along a flat direction
    gain: float  # log-likelihood that a further step could still win
    saddle: bool


def assess(
    logarithmic: np.ndarray,
    jacobian: np.ndarray,
    information: np.ndarray,
    gradient: np.ndarray,
    scores: np.ndarray,
) -> Uncertainty:
    """Invert the information [F, F], given along the directions `jacobian` [P, F].

    `scores` [G, F] are those of independent series; with more series than directions they give the
    sandwich covariance.
    """
    # Logarithms have a scale of their own. Other coordinates are measured in standard errors.
    diagonal = np.diag(information)
    scale = np.where(logarithmic | (diagonal <= 0), 1.0, np.abs(diagonal) + 1e-300) ** -0.5
    jacobian, gradient, scores = jacobian * scale, gradient * scale, scores * scale
    values, vectors = np.linalg.eigh((information + information.T) / 2 * np.outer(scale, scale))
    firm = values > _FLAT
    inverse = (vectors[:, firm] / values[firm]) @ vectors[:, firm].T
    length = np.linalg.norm(jacobian, axis=1)
    loading = np.linalg.norm(jacobian @ vectors[:, ~firm], axis=1)
    sandwich = None
    if (groups := len(scores)) > max(firm.sum(), 1):
        influence = (scores - scores.mean(axis=0)) @ inverse @ jacobian.T
        sandwich = influence.T @ influence * groups / (groups - 1)
    gain = gradient @ inverse @ gradient / 2 + np.abs(gradient @ vectors[:, ~firm]).sum()
    saddle = bool(values.min() < -10 * _FLAT)
    return Uncertainty(
        jacobian @ inverse @ jacobian.T, sandwich, loading > _INVOLVED * length, gain, saddle
    )
