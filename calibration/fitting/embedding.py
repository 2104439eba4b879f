"""`find_generator`: migration rates whose exponential is nearest to published matrices."""

import warnings

import numpy as np
from scipy.linalg import expm, expm_frechet, logm
from scipy.special import rel_entr

from calibration.data.files import Source
from calibration.data.matrices import Matrices, read_matrix
from calibration.data.tenors import tenor, tenor_label
from calibration.keywords import worded, words_errors
from calibration.results.embedding import Embedding
from jfilter import InputError
from jfilter.engines.chain.migration import as_scale
from jfilter.observations.ratings import DEFAULT

_METHODS = {
    "likelihood": "The generator maximises the likelihood of the published shares, found by EM.",
    "diagonal": "Those were set to zero, and each row's diagonal makes up for them.",
    "weighted": "Those were set to zero, and the rest of each row makes up for them in proportion.",
}
_WITHDRAWN = {
    "proportional": "spread over each row in proportion, as if they said nothing about credit",
    "stay": "kept in their grade",
    "downgrade": "spread over each row's downgrades and default in proportion",
}
_NOTHING = 1e-10  # a rate, over the shortest horizon
_MOST_STEPS, _SETTLED = 20_000, 1e-14
_POOR = 0.01  # in a probability


@words_errors
def find_generator(
    matrices: Matrices | Source,
    *,
    method: str = "likelihood",
    withdrawn: str = "proportional",
    only: str | float | None = None,
) -> Embedding:
    """The generator Q, in rates a year, for which exp(Q t) best matches each matrix of horizon t.

    If there is one matrix and its logarithm is a generator, that is the exact answer.

    Args:
        matrices: from `read_matrix`, or a file or frame for it to read.
        method: `likelihood` minimises the sum of P log(P / exp(Q t)) over all entries and
            horizons, which keeps small default rates close. `diagonal` and `weighted` remove the
            negative rates from the logarithm of the shortest horizon's matrix.
        withdrawn: where withdrawn ratings go: `proportional` over the row, `stay` in their grade,
            or `downgrade` over the worse grades and default.
        only: fit this horizon alone. The others are still compared with the result.
    """
    for flag, value, known in (("method", method, _METHODS), ("withdrawn", withdrawn, _WITHDRAWN)):
        if value not in known:
            raise InputError(f"--{flag} must be one of {', '.join(known)}; got {value!r}")
    read = matrices if isinstance(matrices, Matrices) else read_matrix(matrices)
    grades, targets = as_scale([*read.grades, DEFAULT]), _completed(read, withdrawn)
    used = _chosen(read.horizons, only)[: None if method == "likelihood" else 1]
    times, cautions = read.horizons[used], list(read.warnings)
    logarithm, steps = _logarithm(targets[used[0]]), []
    if read.withdrawn.any():
        shares = f"{read.withdrawn.min():.1%} to {read.withdrawn.max():.1%} of a row"
        steps.append(f"Withdrawn ratings, {shares}, were {_WITHDRAWN[withdrawn]}.")
    negative = 0 if logarithm is None else int((_moves(logarithm) < -_NOTHING).sum())
    if logarithm is not None and not negative and len(used) == 1:
        method, generator = "logarithm", _balanced(logarithm / times[0])
        steps.append("The matrix's logarithm is a generator, and so reproduces it exactly.")
    else:
        if logarithm is None:
            if method != "likelihood":
                raise InputError("the matrix has no real logarithm; use the --method likelihood")
            steps.append("The matrix has no real principal logarithm.")
        elif negative:
            steps.append(f"The matrix's logarithm is no generator: {negative} rates are negative.")
        if logarithm is not None and method != "likelihood":
            generator = _adjusted(logarithm, method) / times[0]
        else:
            generator, settled = _likeliest(targets[used], times)
            cautions += ["EM was still improving at its last step."] * (not settled)
        steps.append(_METHODS[method])
    if len(read.horizons) > 1:
        steps.append(f"It was fitted to the horizons {', '.join(map(tenor_label, times))}.")
    implied = np.array([expm(generator * time) for time in read.horizons])
    if (miss := np.abs(implied - targets).max(axis=(1, 2))).max() > _POOR:
        cautions.append(
            f"The generator misses a probability over {tenor_label(read.horizons[miss.argmax()])} "
            f"by {100 * miss.max():.1f} points. Constant rates cannot show the momentum of "
            "downgrades, or the cycle."
        )
    described = method, withdrawn, " ".join(steps), read.notes, [*map(worded, cautions)]
    return Embedding(grades, generator, read.horizons, targets, implied, *described)


def _completed(read: Matrices, withdrawn: str) -> np.ndarray:
    """[H, R, R] square matrices, with the withdrawn ratings put back and default absorbing."""
    size = len(read.grades)
    own = np.broadcast_to(np.eye(size, size + 1), read.shares.shape)
    weights = {"proportional": read.shares, "stay": own, "downgrade": np.triu(read.shares, 1)}
    chosen = weights[withdrawn]
    chosen = np.where(chosen.any(axis=2, keepdims=True), chosen, own)
    rows = read.shares + read.withdrawn[..., None] * chosen / chosen.sum(axis=2, keepdims=True)
    return np.concatenate([rows, np.tile(np.eye(size + 1)[-1], (len(rows), 1, 1))], axis=1)


def _chosen(horizons: np.ndarray, only: str | float | None) -> np.ndarray:
    wanted = horizons if only is None else tenor(str(only)) or 0.0
    if not len(found := np.flatnonzero(np.isclose(horizons, wanted))):
        choices = ", ".join(map(tenor_label, horizons))
        raise InputError(f"--only must be one of the horizons {choices}; got {only!r}")
    return found


def _moves(matrix: np.ndarray) -> np.ndarray:
    return matrix - np.diag(np.diag(matrix))


def _balanced(rates: np.ndarray) -> np.ndarray:
    """The generator with the positive moves of `rates`, and none out of default."""
    moves = np.maximum(_moves(rates), 0)
    moves[-1] = 0
    return moves - np.diag(moves.sum(axis=1))


def _logarithm(matrix: np.ndarray) -> np.ndarray | None:
    roots = np.linalg.eigvals(matrix)
    if ((abs(roots.imag) < 1e-12) & (roots.real < 1e-12)).any():
        return None
    with warnings.catch_warnings(action="ignore"):  # of its accuracy, which the fit shows anyway
        logarithm = logm(matrix).real
    return np.where(abs(logarithm) < _NOTHING, 0, logarithm)


def _adjusted(logarithm: np.ndarray, method: str) -> np.ndarray:
    if method == "diagonal":
        return _balanced(logarithm)
    kept = logarithm - np.minimum(_moves(logarithm), 0)
    excess, size = kept.sum(axis=1, keepdims=True), abs(kept).sum(axis=1, keepdims=True)
    return _balanced(kept - abs(kept) * excess / np.where(size > 0, size, 1))


def _likeliest(targets: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, bool]:
    """EM for a chain seen at two dates, with one obligor in each grade; and whether it settled.

    With G the slope of the log-likelihood in Q, obligors are expected to spend the time G[i, i] in
    grade i and to make Q[i, j] G[i, j] moves to j. So a step is Q[i, j] *= G[i, j] / G[i, i].
    """
    generator, last = _balanced((targets[0] + 1e-4) / times[0]), np.inf
    for _ in range(_MOST_STEPS):
        slope, loss = np.zeros_like(generator), 0.0
        for target, time in zip(targets, times, strict=True):
            implied = np.maximum(expm(generator * time), 1e-300)
            slope += time * expm_frechet(generator.T * time, target / implied, compute_expm=False)
            loss += rel_entr(target, implied).sum()
        if settled := last - loss < _SETTLED:
            break
        generator, last = _balanced(generator * slope / np.diag(slope)[:, None]), loss
    return _balanced(np.where(generator * times[0] < _NOTHING, 0, generator)), bool(settled)
