"""A sheet of prices as text."""

from typing import Any

from calibration.results.summary import columns

BASIS = {
    "history": (
        "The parameters were fitted to history. These prices hold no risk premium, so they are "
        "not market prices."
    ),
    "quotes": "The parameters were fitted to quotes, so these prices are risk-neutral.",
    None: "The parameters were given, and fitted neither to history nor to quotes.",
}
_SHOWN = {  # heading, scale and format
    "survival": ("survival", 1, ".6f"),
    "hazard": ("hazard", 1, ".6f"),
    "credit_spread": ("spread, bp", 1e4, ".1f"),
    "zero_bond": ("zero bond", 1, ".6f"),
    "zero_yield": ("zero yield, %", 100, ".4f"),
    "par_yield": ("par yield, %", 100, ".4f"),
    "coupon_bond": ("coupon bond", 1, ".6f"),
    "cds_spread": ("CDS, bp", 1e4, ".1f"),
    "cds_spread_q05": ("CDS 5%", 1e4, ".1f"),
    "cds_spread_q95": ("CDS 95%", 1e4, ".1f"),
    "rating_bond": ("rating bond", 1, ".6f"),
    "bond": ("bond", 1, ".6f"),
    "call": ("call", 1, ".6f"),
    "put": ("put", 1, ".6f"),
    "spread_jump": ("jump, bp", 1e4, ".1f"),
}
_STANDARD = {
    "standard_spread": ("par spread, bp", 1e4, ".2f"),
    "quoted_spread": ("quoted spread, bp", 1e4, ".2f"),
    "upfront": ("upfront, %", 100, ".4f"),
    "cash_settlement": ("cash, %", 100, ".4f"),
}
_MOST_TABLES = 25


def price_text(record: dict[str, Any]) -> str:
    lines = [record["source"], record["basis"], record["terms"]]
    if "shift" in record:
        lines.append("The hazard has the fit's shift, which reprices its quotes.")
    if standard := record.get("standard"):
        lines.append(
            f"Standard contracts are traded on {standard['trade_date']}, accrue from "
            f"{standard['accrual_start']} and settle on {standard['settlement']}."
        )
    for curve in record["curves"][:_MOST_TABLES]:
        keys = [key for key in _SHOWN if key in curve]
        options = "call" in keys  # then the rows are their expiries, and the bond has one price
        keys = [key for key in keys if not (options and key == "bond")]
        rows = [
            [f"{time:g}", *(_cell(curve[key][i], *_SHOWN[key][1:]) for key in keys)]
            for i, time in enumerate(record["maturities"])
        ]
        grade = "" if curve["grade"] is None else f", grade {curve['grade']}"
        lines += ["", f"series {curve['id']}{grade}"]
        if options:
            price = _cell(curve["bond"][0], *_SHOWN["bond"][1:])
            lines.append(f"bond that matures in {record['bond_maturity']:g}: {price}")
        heading = ["expiry" if options else "maturity", *(_SHOWN[key][0] for key in keys)]
        lines += columns([heading, *rows, *_error_row(curve, {x: _SHOWN[x] for x in keys})])
        if standard:
            lines += ["", *_standard_table(curve, standard)]
        for price, slopes in curve.get("sensitivities", {}).items():
            rows = [[name, *(_cell(x, 1, ".4g") for x in row)] for name, row in slopes.items()]
            lines += columns([[f"d {price} / d", *(f"{x:g}" for x in record["maturities"])], *rows])
        if pool := curve.get("pool"):
            losses = (f"{name}: {_cell(x, 1, '.2%')}" for name, x in pool["tranche_losses"].items())
            lines.append(
                f"pool of {pool['names']} over {pool['horizon']:g}: "
                f"{_cell(pool['expected_defaults'], 1, '.3f')} defaults expected; "
                f"tranche losses {', '.join(losses)}"
            )
    if len(record["curves"]) > _MOST_TABLES:
        lines.append(f"\n{len(record['curves']) - _MOST_TABLES} more curves: see --json or --out.")
    if "transition_matrices" in record:
        labels, matrix = record["params"]["ratings"], record["transition_matrices"][0][0]
        by_grade = zip(labels, matrix, strict=True)
        rows = [[name, *(_cell(x, 1, ".4f") for x in row)] for name, row in by_grade]
        lines += ["", f"transition matrix over {record['maturities'][0]:g}"]
        lines += columns([["", *labels], *rows])
    return "\n".join(lines)


def _standard_table(curve: dict[str, Any], standard: dict[str, Any]) -> list[str]:
    contracts = zip(standard["maturity_dates"], standard["coupons"], strict=True)
    rows = [
        [date, f"{coupon * 1e4:g}", *(_cell(curve[key][i], *x[1:]) for key, x in _STANDARD.items())]
        for i, (date, coupon) in enumerate(contracts)
    ]
    errors = [[label, "", *cells] for label, *cells in _error_row(curve, _STANDARD)]
    return columns([["matures", "coupon, bp", *(x[0] for x in _STANDARD.values())], *rows, *errors])


def _error_row(curve: dict[str, Any], shown: dict[str, tuple[str, float, str]]) -> list[list[str]]:
    """Each column's largest error from the model's grid or sampling, if one shows in its digits."""
    cells = [
        _cell(max(x or 0 for x in curve[name]), *form[1:])
        if (name := f"{key}_error") in curve
        else ""
        for key, form in shown.items()
    ]
    return [["error up to", *cells]] if any(float(x or 0) for x in cells) else []


def _cell(value: float | None, scale: float, form: str) -> str:
    return "-" if value is None else format(value * scale, f"z{form}")
