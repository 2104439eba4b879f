"""Commands and their options. Nothing here imports JAX, so that help is immediate."""

from collections.abc import Callable
from importlib.metadata import version as installed_version
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from calibration.catalogue import index
from calibration.cli import jobfile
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


def _machines(text: str, metavar: str = "N") -> Any:
    return Option(help=text, metavar=metavar, rich_help_panel="Machines", show_default=False)


_NAMES = ", ".join([*index.built_in(), *index.plugins()])
_MODEL = Argument(metavar="MODEL", help=f"One of {_NAMES}. `jfilter models` describes them.")
ModelName = Annotated[str, _MODEL]
Data = Annotated[str, Argument(help="CSV, TSV, xlsx or Parquet file, or - for standard input.")]
Params = Annotated[Path, Option(help="JSON parameters, or a saved result.", metavar="P.json")]
Out = Annotated[Path | None, Option(help="Folder for the result.", metavar="DIR")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
NoReport = Annotated[
    bool, Option("--no-report", help="Leave the page and its states out of --out.")
]
Float32 = Annotated[bool, Option("--float32", help="Compute in float32, not float64.")]
Start = Annotated[
    Path | None, Option(help="Starting values, or a saved result.", metavar="START.json")
]
Fix = Annotated[
    list[str] | None,
    Option(help="Hold a parameter at its start, or at VALUE.", metavar="NAME[=VALUE]"),
]
Free = Annotated[
    list[str] | None,
    Option(help="Also fit an optional parameter, such as noise or tail.", metavar="NAME"),
]
Starts = Annotated[int, Option(min=1, max=1000, help="Number of starting points.")]
MaxSteps = Annotated[int, Option(min=0, max=10**9, help="Limit for each start.")]
EM = Annotated[bool, Option("--em", help="Fit by EM.")]
Polish = Annotated[bool, Option("--polish", help="Finish a float32 fit in float64.")]
Particles = Annotated[int | None, Option(help="For a model filtered by simulation.", metavar="N")]
OwnSeed = Annotated[int | None, Option(help="Of the particles' random numbers.", metavar="S")]
Seed = Annotated[int, Option(min=0, max=2**63 - 1, help="Seed of the random draws.")]
Rate = Annotated[str | None, Option(help="Flat discount rate, as 0.03 or 3%.", metavar="R")]
Curve = Annotated[
    Path | None,
    Option(help="Table of zero rates by maturity, or a saved fit of yields.", metavar="FILE"),
]
Quotes = Annotated[bool, Option("--quotes", help="DATA is CDS spreads by maturity.")]
TradeDate = Annotated[
    str | None, Option(help="Of standard CDS contracts, with IMM dates.", metavar="DATE")
]
Horizons = Annotated[
    str | None, Option(help="Of a panel's obligors.csv; by default 1,2,3,5.", metavar="T,T")
]
Averaging = Annotated[
    str, Option(help="Of the parameters, to average over.", metavar="none|normal|posterior")
]
ParameterDraws = Annotated[int, Option(min=2, help="Of the parameters, with --uncertainty.")]
Recovery = Annotated[
    float | None, Option(min=0, max=1, help="Fraction of face value; by default 0.4.")
]

_DATA_OPTIONS = {
    "time": _data("Column of dates or times."),
    "id": _data("Column of series or obligors; or `columns`, if each column is a series."),
    "value": _data("Column of ratings, values, or counts of events."),
    "type": _data("Column of event types or grades."),
    "start": _data("Start of the window: date, number or column.", "WHEN"),
    "end": _data("End of the window, not included.", "WHEN"),
    "where": _data("Keep matching rows; may be repeated.", "COL=VALUE"),
    "resolution": _data(
        "auto (default), exact, day, week, month, quarter, year or a width.", "BIN"
    ),
    "exposure": _data("Number at risk, its column, or a table by time.", "N|COL|FILE"),
    "exposure_time": _data("Time column of the exposure table."),
    "exposure_value": _data("Count column of the exposure table."),
    "pool": _data("Size of a closed pool that shrinks with each event.", "N"),
    "covariates": _data("Table of covariates by time.", "FILE"),
    "notches": Option("--notches", help="Keep A+, A and A- apart.", rich_help_panel="Data"),
    "scale": _data("Your own grades, best first.", "A,B,D"),
    "default_grades": _data("Grades that count as default, as on Moody's scale.", "Ca,C"),
    "period": _data("Length of a panel's periods.", "T"),
    "default": _data("Column that flags defaults; for firms also a date or table.", "COL[=VALUE]"),
    "features": _data("Of a panel's obligors; by default every other number.", "COL,COL"),
    "frailty": _data("Of a panel; by default ou.", "none|ou|cir|markov"),
    "amount": _data("Column of a panel's amounts at risk."),
    "missing": _data("A panel's features: carry the last forward, or drop the row.", "carry|drop"),
    "accounts": _data("Table of firms' accounts.", "FILE"),
    "events": _data("Table of the dates of firms' jumps.", "FILE"),
    "basis": _data("Of yields: par, zero, annual, semiannual, discount, simple or money.", "KIND"),
    "unit": _data("Of rates or spreads: percent, bp or fraction.", "UNIT"),
    "tenor_unit": _data("Of maturities that are bare numbers.", "days|months|years"),
    "maturity": _data("Of all quotes in the file, or of a bridge.", "5Y|DATE"),
    "prices": Option("--prices", help="The values are a bond's prices.", rich_help_panel="Data"),
    "face": _data("Face value that a bond's prices are quoted on.", "N"),
    "sheet": _data("Of a workbook: its name, or its number from 1.", "NAME|N"),
    "ignore": _data("Columns that do not bear on what the rows mean.", "COL,COL"),
    "date_order": _data("For dates like 01/02/2024.", "dmy|mdy"),
    "decimal": _data("Decimal mark, for numbers like 1,234.", ".|,"),
    "encoding": _data("Of text that is not Unicode, as cp1252 or gbk.", "NAME"),
}
_NOT_TEXT = {"where": list[str] | None, "pool": int | None, "period": float | None, "notches": bool}
_NOT_TEXT |= {"prices": bool, "face": float | None}


def _reads_data(command: Callable[..., None]) -> Callable[..., None]:
    """Put the data options in place of a command's `**reading`, since typer reads signatures."""
    own = signature(command)
    parameters = list(own.parameters.values())[:-1]
    for name, option in _DATA_OPTIONS.items():
        kind = _NOT_TEXT.get(name, str | None)
        keyword = Parameter(name, Parameter.KEYWORD_ONLY, default=False if kind is bool else None)
        parameters.append(keyword.replace(annotation=Annotated[kind, option]))
    command.__signature__ = own.replace(parameters=parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {x.name: x.annotation for x in parameters}
    return command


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
@_reads_data
def inspect(
    model: ModelName,
    data: Data,
    params: Annotated[
        Path | None, Option(help="Read as for these parameters.", metavar="P.json")
    ] = None,
    quotes: Quotes = False,
    trade_date: TradeDate = None,
    rate: Rate = None,
    curve: Curve = None,
    recovery: Recovery = None,
    rows: Annotated[int, Option(min=0, help="Rows to show.", metavar="N")] = 8,
    json: Json = False,
    **reading: Any,
) -> None:
    """Show how a file is understood. Nothing is fitted or compiled."""
    run("inspect", locals())


@app.command()
@_reads_data
def fit(
    model: ModelName,
    data: Data,
    params: Start = None,
    states: Annotated[
        str | None,
        Option(help="Number of regimes or factors, or a range to compare by BIC.", metavar="N|1-4"),
    ] = None,
    fix: Fix = None,
    free: Free = None,
    starts: Starts = 4,
    max_steps: MaxSteps = 1000,
    em: EM = False,
    quotes: Quotes = False,
    trade_date: TradeDate = None,
    shift: Annotated[
        bool, Option("--shift", help="Shift the hazard so that it reprices the --quotes exactly.")
    ] = False,
    grade: Annotated[str | None, Option(help="Rating or event type of the --quotes.")] = None,
    rate: Rate = None,
    curve: Curve = None,
    recovery: Recovery = None,
    profile: Annotated[bool, Option("--profile", help="Add profile-likelihood intervals.")] = False,
    horizons: Horizons = None,
    out: Out = None,
    no_report: NoReport = False,
    json: Json = False,
    float32: Float32 = False,
    polish: Polish = False,
    particles: Particles = None,
    seed: OwnSeed = None,
    **reading: Any,
) -> None:
    """Calibrate a model by maximum likelihood, pooled over all series."""
    run("fit", locals())


@app.command()
@_reads_data
def filter(
    model: ModelName,
    data: Data,
    params: Params,
    rate: Rate = None,
    curve: Curve = None,
    recovery: Recovery = None,
    horizons: Horizons = None,
    out: Out = None,
    no_report: NoReport = False,
    json: Json = False,
    float32: Float32 = False,
    particles: Particles = None,
    seed: OwnSeed = None,
    **reading: Any,
) -> None:
    """Infer the hidden state at given parameters."""
    run("filter", locals())


@app.command()
@_reads_data
def batch(
    model: Annotated[str | None, _MODEL] = None,
    data: Annotated[str | None, Argument(help="A long table, or a folder of them.")] = None,
    out: Out = None,
    job: Annotated[
        Path | None,
        Option(help="TOML file of options.", metavar="FILE", callback=jobfile.apply, is_eager=True),
    ] = None,
    no_report: NoReport = False,
    pooled: Annotated[bool, Option("--pooled", help="One fit to all series.")] = False,
    rolling: Annotated[
        str | None, Option(help="Fit each series in windows of this length.", metavar="1Y|T")
    ] = None,
    every: Annotated[
        str | None, Option(help="Step between windows; by default their length.", metavar="1M|T")
    ] = None,
    min_observations: Annotated[
        int | None, Option(help="Fewest that a window is fitted with.", metavar="N")
    ] = None,
    params: Start = None,
    states: Annotated[int | None, Option(help="Number of regimes or factors.", metavar="N")] = None,
    rate: Rate = None,
    curve: Curve = None,
    recovery: Recovery = None,
    fix: Fix = None,
    free: Free = None,
    starts: Starts = 4,
    max_steps: MaxSteps = 1000,
    em: EM = False,
    float32: Float32 = False,
    polish: Polish = False,
    particles: Particles = None,
    seed: OwnSeed = None,
    json: Json = False,
    device: Annotated[str, _machines("auto (default), cpu or gpu.", "KIND")] = "auto",
    devices: Annotated[int | None, _machines("Devices on this host; by default all.")] = None,
    memory: Annotated[str | None, _machines("Budget for each device, as 4GB.", "SIZE")] = None,
    chunk: Annotated[int | None, _machines("Series in a chunk, in place of a budget.")] = None,
    coordinator: Annotated[str | None, _machines("Address of process 0.", "HOST:PORT")] = None,
    processes: Annotated[int | None, _machines("Number of processes in the job.")] = None,
    process_id: Annotated[int | None, _machines("This one's number, from 0.")] = None,
    windows: Annotated[
        str | None, _data("Table of each series' start, end or exposure.", "FILE")
    ] = None,
    obligor: Annotated[str | None, _data("Column of obligors, for ratings and panels.")] = None,
    **reading: Any,
) -> None:
    """Fit each series, on all devices. The same command resumes a job that was stopped."""
    run("batch", locals())


@app.command()
@_reads_data
def compare(
    saved: Annotated[list[Path], Argument(metavar="FIT_DIR...", help="Fits of the same data.")],
    data: Annotated[
        str | None, Option(help="Their data, if the file has moved.", metavar="FILE")
    ] = None,
    holdout: Annotated[float, Option(help="Share of the window that is predicted.")] = 0.25,
    json: Json = False,
    **reading: Any,
) -> None:
    """Rank saved fits by AIC, BIC and their score on held-out data."""
    run("compare", locals())


@app.command()
def forecast(
    saved: Annotated[Path, Argument(metavar="FIT_DIR", help="A saved fit or filter run.")],
    horizons: Annotated[str, Option(help="From the window's end, as 1,2 or 6M,1Y.")] = "1",
    exposure: Annotated[
        str | None, Option(help="Constant number at risk, or one for each type.", metavar="N,N")
    ] = None,
    pool: Annotated[
        str | None, Option(help="Names in a closed pool, or in each grade.", metavar="N,N")
    ] = None,
    amounts: Annotated[
        str | None, Option(help="At risk on each name; adds the loss.", metavar="N|FILE")
    ] = None,
    lgd: Annotated[
        str | None, Option(help="Loss given default; by default 0.6.", metavar="SHARE")
    ] = None,
    levels: Annotated[str, Option(help="Of value at risk and shortfall.")] = "0.95,0.99,0.999",
    scenario: Annotated[
        str | None, Option(help="Values or paths of the covariates.", metavar="NAME=X,..|FILE")
    ] = None,
    regime: Annotated[int | None, Option(help="Begin in this regime, counted from 0.")] = None,
    stay: Annotated[str | None, Option(help="Keep that regime so long.", metavar="1Y")] = None,
    uncertainty: Averaging = "none",
    draws: ParameterDraws = 200,
    data: Annotated[
        str | None, Option(help="The fit's data, if the file has moved.", metavar="FILE")
    ] = None,
    paths: Annotated[int, Option(help="Where a law has to be simulated.")] = 20_000,
    seed: Seed = 0,
    out: Out = None,
    json: Json = False,
) -> None:
    """The law of the coming defaults, and of their loss."""
    run("forecast", locals())


@app.command()
@_reads_data
def backtest(
    model: ModelName,
    data: Data,
    from_: Annotated[str, Option("--from", help="The first origin.", metavar="DATE")],
    every: Annotated[str, Option(help="Time between origins.")] = "1Y",
    horizon: Annotated[str, Option(help="Of each forecast.")] = "1Y",
    params: Annotated[
        Path | None, Option(help="The model's form, and values to --fix.", metavar="P.json")
    ] = None,
    states: Annotated[int | None, Option(help="Number of regimes or factors.", metavar="N")] = None,
    fix: Fix = None,
    starts: Starts = 4,
    max_steps: MaxSteps = 1000,
    uncertainty: Averaging = "none",
    draws: ParameterDraws = 200,
    particles: Particles = None,
    seed: Seed = 0,
    out: Out = None,
    no_report: NoReport = False,
    json: Json = False,
    **reading: Any,
) -> None:
    """Refit on the past at each origin, and score the forecasts beside two baselines."""
    run("backtest", locals())


@app.command()
def sample(
    saved: Annotated[Path, Argument(metavar="FIT_DIR", help="A saved fit.")],
    data: Annotated[
        str | None, Option(help="Its data, if the file has moved.", metavar="FILE")
    ] = None,
    priors: Annotated[
        list[str] | None,
        Option(help="As 'kappa=lognormal(0.5,1)'; may be repeated.", metavar="NAME=LAW"),
    ] = None,
    chains: Annotated[int, Option(min=2, max=1024, help="They run side by side.")] = 4,
    draws: Annotated[int, Option(min=10, max=10**6, help="Kept from each chain.")] = 1000,
    warmup: Annotated[int, Option(min=20, max=10**6, help="Steps that tune a chain.")] = 500,
    acceptance: Annotated[float, Option(help="Rate that tuning aims at.")] = 0.9,
    seed: Seed = 0,
    out: Out = None,
    json: Json = False,
) -> None:
    """Draw a fit's parameters from their posterior, and save them beside it."""
    run("sample", locals())


@app.command()
def generator(
    data: Annotated[str, Argument(metavar="MATRIX", help="Published rating transition rates.")],
    method: Annotated[str, Option(help="likelihood, diagonal or weighted.")] = "likelihood",
    withdrawn: Annotated[str, Option(help="proportional, stay or downgrade.")] = "proportional",
    only: Annotated[str | None, Option(help="Fit this horizon alone.", metavar="1Y")] = None,
    model: Annotated[str, Option(help="Of start.json: ratings or factor-ratings.")] = "ratings",
    states: Annotated[int, Option(min=1, help="Regimes in start.json.")] = 1,
    out: Out = None,
    json: Json = False,
    horizons: Annotated[str | None, _data("Of each matrix in the file.", "1Y,3Y")] = None,
    unit: Annotated[str | None, _data("percent, fraction or count.", "UNIT")] = None,
    columns: Annotated[
        str | None, _data("Without a header, those after the grades.", "D,NR")
    ] = None,
    ignore: Annotated[str | None, _DATA_OPTIONS["ignore"]] = None,
    sheet: Annotated[str | None, _DATA_OPTIONS["sheet"]] = None,
    decimal: Annotated[str | None, _DATA_OPTIONS["decimal"]] = None,
    encoding: Annotated[str | None, _DATA_OPTIONS["encoding"]] = None,
) -> None:
    """Find the migration rates behind a transition matrix, to price, forecast or start a fit."""
    run("generator", locals())


@app.command()
def models(name: Annotated[str | None, _MODEL] = None, json: Json = False) -> None:
    """List the models and their data, or describe one with its parameters and an example."""
    run("models", locals())


@app.command()
def devices(json: Json = False) -> None:
    """Show the devices that jobs can use."""
    run("devices", locals())


@app.command()
def simulate(
    model: ModelName,
    params: Params,
    end: Annotated[float, Option(help="End of the window, which starts at 0.", metavar="T")],
    out: Annotated[Path, Option(help="CSV or Parquet file to write.", metavar="FILE")],
    paths: Annotated[
        int, Option(min=1, help="Number of series; for ratings and panels, of obligors.")
    ] = 1,
    seed: Seed = 0,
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
    trade_date: TradeDate = None,
    cds_coupon: Annotated[
        str | None, Option(help="Of standard CDS contracts: 100bp by default.", metavar="C")
    ] = None,
    uncertainty: Annotated[
        str | None, Option(help="Average over the parameters.", metavar="normal|posterior")
    ] = None,
    draws: ParameterDraws = 128,
    seed: Seed = 0,
    data: Annotated[
        str | None, Option(help="The fit's data, if the file has moved.", metavar="FILE")
    ] = None,
    out: Out = None,
    json: Json = False,
) -> None:
    """Survival curves, bonds, CDS and tranches from the last posterior."""
    run("price", locals())
