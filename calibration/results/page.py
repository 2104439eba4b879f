"""Results as HTML, with all text escaped and nothing to fetch."""

import base64
import io
import warnings
from collections.abc import Sequence
from importlib.resources import files
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2
import pandas as pd

from calibration.results import summary
from calibration.results.estimate import SOUND, Estimate
from calibration.results.hazards import ratio_rows

if TYPE_CHECKING:  # slow to import, and only a report draws
    from matplotlib.figure import Figure

_MOST_FAILURES = 200
_MEANINGS = {
    "converged": "The search reached a maximum of the likelihood.",
    "boundary": "The search reached the best likelihood, but the data leave some parameters open.",
    "not_converged": "The search did not reach a maximum. Do not use these estimates.",
    "runaway": "The likelihood has no maximum on these data. Do not use these estimates.",
    "failed": "The data or the filter failed. There are no estimates to use.",
}


class Section(NamedTuple):
    heading: str
    text: Sequence[str] = ()
    tables: Sequence[Sequence[Sequence[Any]]] = ()  # the first row of each is its header
    figures: Sequence[tuple[str, "Figure"]] = ()  # with their captions
    style: str = ""
    after: Sequence[str] = ()  # small print; a part that has it puts its figures first


def render(title: str, sections: Sequence[Section], whole: bool = True) -> str:
    """A page, or unless `whole` a fragment for a notebook."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["png"] = _png
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    filled = [x for x in sections if x.text or x.tables or x.figures]
    return template.render(title=title, sections=filled, whole=whole)


def _png(figure: "Figure") -> str:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # tables and captions have the text
        figure.savefig(content, format="png", dpi=110, metadata={"Software": None})
    return base64.b64encode(content.getvalue()).decode()


def warned(texts: Sequence[str]) -> Section:
    return Section("Warnings", texts, style="warning")


def estimates(fit: Estimate) -> Section:
    text = [_MEANINGS[fit.status], summary.criteria(fit)]
    return Section(
        "Estimates", text, [x for x in (summary.estimate_rows(fit), ratio_rows(fit)) if x]
    )


def checks(fit: Estimate) -> Section:
    tables = [summary.column_rows(fit)] if fit.columns else []
    return Section("Residual checks", summary.tests(fit), tables)


def sound_estimates(table: pd.DataFrame) -> pd.DataFrame:
    """The parameters' columns of a table of fits, where the search ended well."""
    names = [x for x in table.columns if f"{x}_stderr" in table]
    sound = table.loc[table["status"].isin(SOUND), names]
    return sound.loc[:, (sound.abs() < float("inf")).all()]  # a band can be open


def many(table: pd.DataFrame) -> list[Section]:
    """Statuses, the estimates' quantiles, and failures, from a table with a `reason`."""
    counts = [[x, f"{n:,}", _MEANINGS[str(x)]] for x, n in table["status"].value_counts().items()]
    sound, failed = sound_estimates(table), table[~table["status"].isin(SOUND)]
    quantiles = [
        [name, *map(summary.figure, sound[name].quantile([0.05, 0.25, 0.5, 0.75, 0.95]))]
        for name in (sound.columns if len(sound) else [])
    ]
    spread = [["parameter", "5%", "25%", "median", "75%", "95%"], *quantiles]
    reasons = failed[["id", "status", "reason"]].head(_MOST_FAILURES).to_numpy().tolist()
    cut = [f"The first {len(reasons)} of {len(failed):,}; the results have them all."]
    over = f"Over the {len(sound):,} series that reached their best likelihood."
    failures = [[["series", "status", "reason"], *reasons]] * bool(reasons)
    return [
        Section("Status", tables=[[["status", "series", "meaning"], *counts]], style="prose"),
        Section("Estimates", [over], [spread] * bool(quantiles)),
        Section("Failures", cut * (len(failed) > len(reasons)), failures, style="prose"),
    ]


def many_fragment(table: pd.DataFrame) -> str:
    return render(f"{len(table):,} fits", many(table), False)
