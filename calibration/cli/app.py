"""Commands and their options. Nothing here imports JAX, so that help is immediate."""

from importlib.metadata import version as installed_version
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from calibration.cli.session import run

app = typer.Typer(
    help="Filter, calibrate and price hidden credit risk.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _data(text: str, metavar: str = "COL") -> Any:
    return Option(help=text, metavar=metavar, rich_help_panel="Data", show_default=False)


ModelName = Annotated[
    str,
    Argument(
        metavar="MODEL",
        help="Events: cir, markov, infectious, frailty, piecewise-cir, grid-cir. Ratings: ratings, "
        "factor-ratings. Panels: counts, cir-counts. Samples: signal, short-rate, categories. "
        "Paths: bridge, gamma-bridge, stable-bridge, nig-bridge, clrb, gamma-clrb, "
        "local-time-clrb.",
    ),
]
Data = Annotated[str, Argument(help="CSV, TSV, xlsx or Parquet file, or - for standard input.")]
Params = Annotated[Path, Option(help="JSON parameters, or a saved result.", metavar="P.json")]
Out = Annotated[Path | None, Option(help="Folder for the result.", metavar="DIR")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Float32 = Annotated[bool, Option("--float32", help="Compute in float32, not float64.")]
Time = Annotated[str | None, _data("Column of dates or times.")]
Id = Annotated[str | None, _data("Column that names each series or obligor.")]
Value = Annotated[str | None, _data("Column of ratings, values, or counts of events.")]
Type = Annotated[str | None, _data("Column of event types or grades.")]
Start = Annotated[str | None, _data("Start of the window: date, number or column.", "WHEN")]
End = Annotated[str | None, _data("End of the window, not included.", "WHEN")]
Where = Annotated[list[str] | None, _data("Keep matching rows; may be repeated.", "COL=VALUE")]
Resolution = Annotated[
    str | None, _data("auto (default), exact, day, week, month, quarter, year or a width.", "BIN")
]
Exposure = Annotated[str | None, _data("Number at risk, or a table of them by time.", "N|FILE")]
ExposureTime = Annotated[str | None, _data("Time column of the exposure table.")]
ExposureValue = Annotated[str | None, _data("Count column of the exposure table.")]
Pool = Annotated[int | None, _data("Size of a closed pool that shrinks with each event.", "N")]
Covariates = Annotated[str | None, _data("Table of covariates by time.", "FILE")]
Notches = Annotated[
    bool, Option("--notches", help="Keep A+, A and A- apart.", rich_help_panel="Data")
]
Scale = Annotated[str | None, _data("Your own grades, best first.", "A,B,D")]
Period = Annotated[float | None, _data("Length of a panel's periods.", "T")]
Rate = Annotated[str | None, Option(help="Flat discount rate, as 0.03 or 3%.", metavar="R")]
Curve = Annotated[Path | None, Option(help="Table of zero rates by maturity.", metavar="FILE")]
Recovery = Annotated[
    float | None, Option(min=0, max=1, help="Fraction of face value; by default 0.4.")
]
DateOrder = Annotated[str | None, _data("For dates like 01/02/2024.", "dmy|mdy")]
Decimal = Annotated[str | None, _data("Decimal mark, for numbers like 1,234.", ".|,")]


def _version(asked: bool) -> None:
    if asked:
        print(f"jfilter {installed_version('jfilter')}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Exit codes: 0 done, 2 bad input or usage, 3 not converged or some series failed."""


@app.command()
def fit(
    model: ModelName,
    data: Data,
    params: Annotated[
        Path | None, Option(help="Starting values, or a saved result.", metavar="START.json")
    ] = None,
    states: Annotated[
        str | None,
        Option(help="Number of regimes (2), or a range to compare by BIC.", metavar="N|1-4"),
    ] = None,
    fix: Annotated[
        list[str] | None,
        Option(help="Hold a parameter at its start, or at VALUE.", metavar="NAME[=VALUE]"),
    ] = None,
    starts: Annotated[int, Option(min=1, max=1000, help="Number of starting points.")] = 4,
    max_steps: Annotated[int, Option(min=0, max=10**9, help="Limit for each start.")] = 1000,
    em: Annotated[bool, Option("--em", help="Fit a regime model by EM.")] = False,
    quotes: Annotated[bool, Option("--quotes", help="DATA is CDS spreads by maturity.")] = False,
    rate: Rate = None,
    curve: Curve = None,
    recovery: Recovery = None,
    profile: Annotated[bool, Option("--profile", help="Add profile-likelihood intervals.")] = False,
    out: Out = None,
    json: Json = False,
    float32: Float32 = False,
    time: Time = None,
    id: Id = None,
    value: Value = None,
    type: Type = None,
    start: Start = None,
    end: End = None,
    where: Where = None,
    resolution: Resolution = None,
    exposure: Exposure = None,
    exposure_time: ExposureTime = None,
    exposure_value: ExposureValue = None,
    pool: Pool = None,
    covariates: Covariates = None,
    notches: Notches = False,
    scale: Scale = None,
    period: Period = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
) -> None:
    """Calibrate a model by maximum likelihood, pooled over all series."""
    run("fit", locals())


@app.command()
def filter(
    model: ModelName,
    data: Data,
    params: Params,
    out: Out = None,
    json: Json = False,
    float32: Float32 = False,
    time: Time = None,
    id: Id = None,
    value: Value = None,
    type: Type = None,
    start: Start = None,
    end: End = None,
    where: Where = None,
    resolution: Resolution = None,
    exposure: Exposure = None,
    exposure_time: ExposureTime = None,
    exposure_value: ExposureValue = None,
    pool: Pool = None,
    covariates: Covariates = None,
    notches: Notches = False,
    scale: Scale = None,
    period: Period = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
) -> None:
    """Infer the hidden state at given parameters."""
    run("filter", locals())


@app.command()
def simulate(
    model: ModelName,
    params: Params,
    end: Annotated[float, Option(help="End of the window, which starts at 0.", metavar="T")],
    out: Annotated[Path, Option(help="CSV or Parquet file to write.", metavar="FILE")],
    paths: Annotated[int, Option(min=1, help="Number of series; for ratings, of obligors.")] = 1,
    seed: Annotated[int, Option(min=0, max=2**63 - 1, help="Seed of the random draws.")] = 0,
    exposure: Annotated[float | None, Option(help="Constant number at risk.")] = None,
    pool: Annotated[int | None, Option(min=1, help="Size of a closed pool.")] = None,
    json: Json = False,
) -> None:
    """Draw series from a model, with the hidden truth beside them."""
    run("simulate", locals())


@app.command()
def price(
    saved: Annotated[Path, Argument(metavar="FIT_DIR", help="A saved fit or filter run.")],
    maturities: Annotated[
        str | None, Option(help="From now: 1,3,5,7,10 by default, or as 6M.")
    ] = None,
    rate: Rate = None,
    curve: Curve = None,
    recovery: Recovery = None,
    coupon: Annotated[float, Option(min=0, max=1, help="Yearly, as a fraction.")] = 0.05,
    coupons: Annotated[
        str | None, Option(help="Coupon in each rating, best first.", metavar="C,C")
    ] = None,
    sensitivities: Annotated[
        bool, Option("--sensitivities", help="Add derivatives of prices.")
    ] = False,
    grade: Annotated[str | None, Option(help="One rating or event type; by default all.")] = None,
    exposure: Annotated[float, Option(min=0, help="Multiplies the intensity.")] = 1.0,
    pool: Annotated[int | None, Option(min=1, help="Also price a pool of this many names.")] = None,
    strike: Annotated[float | None, Option(help="Also price options on a bridge's bond.")] = None,
    tranches: Annotated[str, Option(help="The pool's attachment points.")] = "0,3%,7%,15%,100%",
    out: Out = None,
    json: Json = False,
) -> None:
    """Survival curves, bonds, CDS and tranches from the last posterior."""
    run("price", locals())
