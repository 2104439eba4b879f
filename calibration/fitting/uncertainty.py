"""Standard errors from the exact Hessian, and the directions in which there are none."""

from typing import NamedTuple

import numpy as np

# A direction is flat if one standard error along it multiplies a parameter by more than e^20.
_FLAT = 1 / 20**2
_INVOLVED = 0.05


class Uncertainty(NamedTuple):
    """For N fits with P natural entries."""

    covariance: np.ndarray  # [N, P, P], across the directions that the data determine
    sandwich: np.ndarray | None
    undetermined: np.ndarray  # [N, P] entries that move along a flat direction
    gain: np.ndarray  # [N] log-likelihood that a further step could still win
    saddle: np.ndarray  # [N]


def assess(
    logarithmic: np.ndarray,
    jacobian: np.ndarray,
    information: np.ndarray,
    gradient: np.ndarray,
    scores: np.ndarray,
) -> Uncertainty:
    """Invert the information [N, F, F], given along the directions `jacobian` [N, P, F].

    `scores` [N, G, F] are those of independent series; with more series than directions they give
    the sandwich covariance.
    """
    # Logarithms have a scale of their own. Other coordinates are measured in standard errors.
    diagonal = np.diagonal(information, axis1=1, axis2=2)[:, None]
    scale = np.where(logarithmic | (diagonal <= 0), 1.0, np.abs(diagonal) + 1e-300) ** -0.5
    values, vectors = np.linalg.eigh((information + information.mT) / 2 * scale * scale.mT)
    jacobian, scores = jacobian * scale @ vectors, scores * scale @ vectors
    gradient = gradient[:, None] * scale @ vectors
    firm = values[:, None] > _FLAT
    inverse = firm / np.where(firm, values[:, None], 1)
    length, loading = (np.linalg.norm(x, axis=2) for x in (jacobian, jacobian * ~firm))
    sandwich = None
    if (groups := scores.shape[1]) > max(firm.sum(axis=2).max(), 1):
        influence = (scores - scores.mean(axis=1, keepdims=True)) * inverse @ jacobian.mT
        sandwich = influence.mT @ influence * groups / (groups - 1)
    gain = (gradient**2 * inverse / 2 + np.abs(gradient) * ~firm).sum(axis=(1, 2))
    covariance, saddle = jacobian * inverse @ jacobian.mT, values.min(axis=1) < -10 * _FLAT
    return Uncertainty(covariance, sandwich, loading > _INVOLVED * length, gain, saddle)
