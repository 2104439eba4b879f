"""`Embedding`: a generator for published transition matrices, as a model and as files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jfilter as jf
from calibration.data.tenors import tenor_label
from calibration.data.writing import write_table
from calibration.keywords import words_errors
from calibration.results import storage
from calibration.results.params import plain
from calibration.results.summary import columns, paragraph
from jfilter.engines.chain.regimes import MAX_REGIMES

START_FILE = "start.json"
_LEAST_RATE = 1e-5  # a year; a fit keeps a rate of zero, and could not explain such a move
_SWITCHES = 0.25  # a year, out of each regime


@dataclass(frozen=True, eq=False, repr=False)
class Embedding:
    """The result of `find_generator`, for R grades of which the last is default.

    Attributes:
        generator: [R, R] rates a year.
        horizons: [H] of the matrices, in years.
        published, implied: [H, R, R] the matrices once withdrawn ratings are put back, and the
            generator's own.
        method, withdrawn: as asked for; but `logarithm` if that is exact.
        explanation: how the generator was found.
        notes: what the reader chose or assumed.
    """

    grades: tuple[str, ...]
    generator: np.ndarray
    horizons: np.ndarray
    published: np.ndarray
    implied: np.ndarray
    method: str
    withdrawn: str
    explanation: str
    notes: list[str]
    warnings: list[str]

    @property
    def model(self) -> jf.MarkovRatings:
        """With these rates in its one regime."""
        return jf.MarkovRatings(self.grades, [[0.0]], self.generator[None])

    @property
    def posterior(self) -> jf.StateProbabilities:
        """Of that regime, at time zero: what curves and prices take beside the `model`."""
        downgrades = np.triu(self.generator, 1).sum() / (len(self.grades) - 1)
        return jf.StateProbabilities(np.zeros(1), np.ones((1, 1)), np.full((1, 1), downgrades))

    @words_errors
    def start(self, model: str = "ratings", states: int = 1) -> jf.Model:
        """Starting values for a fit of `ratings` or `factor-ratings`, with no move ruled out.

        With several regimes, downgrades and defaults run from half to twice the published rates.
        In `factor-ratings`, whose `base` they are, they run from once to twice.
        """
        if model not in ("ratings", "factor-ratings") or not 1 <= states <= MAX_REGIMES:
            raise jf.InputError(
                f"--model must be ratings or factor-ratings, and --states from 1 to {MAX_REGIMES}"
            )
        base = np.maximum(self.generator, _LEAST_RATE) * (1 - np.eye(len(self.grades)))
        base[-1] = 0
        switching = _SWITCHES * (1 - states * np.eye(states)) / max(states - 1, 1)
        if model == "factor-ratings":
            factors = 2 ** np.outer(np.linspace(0, 1, states), [0, 1, 1])
            return jf.FactorRatings(self.grades, switching, base, factors)
        levels = 2 ** np.linspace(-(states > 1), 1, states)[:, None, None]
        return jf.MarkovRatings(self.grades, switching, np.tril(base) + levels * np.triu(base))

    def table(self) -> pd.DataFrame:
        """By horizon and grade: published and implied default rates, and the row's worst miss."""
        living = self.grades[:-1]
        return pd.DataFrame(
            {
                "horizon": self.horizons.repeat(len(living)),
                "grade": living * len(self.horizons),
                "published_default": self.published[:, :-1, -1].ravel(),
                "implied_default": self.implied[:, :-1, -1].ravel(),
                "largest_miss": abs(self.implied - self.published)[:, :-1].max(axis=2).ravel(),
            }
        )

    def summary(self, warnings: bool = True) -> str:
        """How the generator was found, and how well it fits, as text."""
        lines = [paragraph("", self.explanation)]
        for i, (_, part) in enumerate(self.table().groupby("horizon")):
            miss = abs(self.implied[i] - self.published[i])[:-1]
            source, target = np.unravel_index(miss.argmax(), miss.shape)
            lines += [
                "",
                f"Over {tenor_label(self.horizons[i])} it misses by {100 * miss.mean():.4f} points "
                f"on average, and at most by {100 * miss.max():.4f}, from {self.grades[source]} to "
                f"{self.grades[target]}.",
            ]
            rows = [[x[2], *(f"{100 * y:.4f}" for y in x[3:])] for x in part.itertuples()]
            heading = ["grade", "published default, %", "implied, %", "row's largest miss, points"]
            lines += columns([heading, *rows])
        return "\n".join(lines + [paragraph("warning: ", x) for x in self.warnings if warnings])

    def record(self) -> dict[str, Any]:
        """The JSON object: that of a filter run at time zero, with an `embedding`."""
        names = (
            "method",
            "withdrawn",
            "explanation",
            "horizons",
            "generator",
            "published",
            "implied",
        )
        about = {name: getattr(self, name) for name in names}
        about["largest_miss"] = abs(self.implied - self.published).max()
        found = {
            "status": "ok",
            "warnings": self.warnings,
            "fitted_to": "history",
            "embedding": about,
            "data": {"ids": None, "origin": None, "labels": self.grades, "notes": self.notes},
            "posterior": storage.posterior_record(self.posterior),
        }
        return storage.heading("filter", "ratings", self.model) | plain(found)

    def save(self, folder: str | Path, model: str = "ratings", states: int = 1) -> None:
        """Write `filter.json` for prices and forecasts, `start.json` for fits, and a table."""
        folder, first = Path(folder), self.start(model, states)
        storage.write_json(self.record(), folder / storage.FILTER_FILE)
        storage.write_json(storage.heading("start", model, first), folder / START_FILE)
        rates = pd.DataFrame(self.generator, pd.Index(self.grades, name="from"), self.grades)
        write_table(rates.reset_index(), folder / "generator.csv")

    def __repr__(self) -> str:
        return self.summary()
