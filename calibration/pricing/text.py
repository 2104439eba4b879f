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
    "rating_bond": ("rating bond", 1, ".6f"),
    "bond": ("bond", 1, ".6f"),
    "call": ("call", 1, ".6f"),
    "put": ("put", 1, ".6f"),
    "spread_jump": ("jump, bp", 1e4, ".1f"),
}
_MOST_TABLES = 25
_VISIBLE = 5e-7  # an error that changes the printed digits


def price_text(record: dict[str, Any]) -> str:
    lines = [record["source"], record["basis"], record["terms"]]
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
        lines += columns([heading, *rows])
        if (error := max((x or 0 for x in curve.get("survival_error", [])), default=0)) > _VISIBLE:
            lines.append(f"survival may be off by {error:.1g}, from the model's grid or sampling")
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


def _cell(value: float | None, scale: float, form: str) -> str:
    return "-" if value is None else format(value * scale, f"z{form}")
