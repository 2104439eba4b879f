"""What the name of a column of rates says: its maturity, its unit, and what kind of rate it is."""

import re
from typing import NamedTuple

from calibration.data.cells import normalise, words
from calibration.data.tenors import UNIT, is_bare, tenor

# Kinds of yield that convert to zero yields. Where a maturity comes twice, the earlier is taken.
BASES = ("zero", "annual", "semiannual", "par", "discount", "simple", "money")
OTHERS = {
    "real": "a real yield",
    "spread": "a spread",
    "forward": "a forward rate",
    "upfront": "an upfront payment",
    "average": "an average",
    "other": "no quote",
}


class Header(NamedTuple):
    years: float | None = None
    kind: str | None = None  # one of `BASES` or `OTHERS`
    unit: str | None = None
    bare: bool = False  # `years` is a number whose unit the header does not give


# Series that the Federal Reserve, the US Treasury and others publish in percent, by their codes.
_N = r"(?P<n>\d+)"
_PUBLISHED = [
    (rf"(dgs|wgs|gs|usgg|dswp|wswp){_N}(?P<u>mo?|yr?)?(index)?", "par"),
    (rf"riflgfc(?P<u>[my]){_N}n[a-z]+", "par"),
    (rf"svenpy{_N}", "par"),
    (rf"(sveny|threefy){_N}", "zero"),
    (rf"hqmcb{_N}yr", "semiannual"),
    (rf"[dw]?tb{_N}(?P<u>wk|yr)", "discount"),
    (r"[dw]?tb(?P<m>[136])(ms)?", "discount"),
    (rf"(usd|eur|chf|jpy){_N}(?P<u>m|wk)t?d156n", "money"),
    (rf"([dw]?fii|tipsy|tipspy){_N}|tc(?P<y>\d+)year", "real"),
    (rf"riflgfcy{_N}xii\w+", "real"),
    (rf"(t|baa|aaa){_N}y(\d+[my]|ff|ie|ifr)?m?|(bkeven|threefytp)\w+|tedrate", "spread"),
    (rf"(svenf|sven1f|threeff|tipsf|tips1f|tips5f|threefftp){_N}", "forward"),
    (r"ir(3tib|3tbb|ltlt|stci|stcb)01[a-z]{3}156n|intdsr[a-z]{3}193n", None),
    (r"dff|[dw]?fedfunds|ff|effr|obfr|sofr|iorb|ioer|[dm]prime|estr|eonia|sonia|tbilrate", None),
]
_YAHOO = {"^IRX": (0.25, "discount"), "^FVX": (5, "par"), "^TNX": (10, "par"), "^TYX": (30, "par")}
_TREASURY = re.compile(r"[\d.]+ (Mo|MO|Month|Yr|YR|(?i:weeks (bank discount|coupon equivalent)))")
_ECB = {"sr": "zero", "py": "par", "if": "forward", "srs": "spread", "pys": "spread"}
_TENOR = re.compile(rf"(?<![\d.,])(?:\d+y\d+m|\d+(?:[.,]\d+)?[ -]?(?:{UNIT}))(?![a-z\d])")
_SAYS = {
    "other": r"recovery|rating|depth|volume|vol|volatility|notional|count|change|chg|return|"
    r"price|duration|dv01|pd|probability",
    "upfront": r"upfront|up front|puf",
    "real": r"real|tips|inflation (indexed|linked|protected)|index linked",
    "spread": r"spreads?|cds|minus|slope|break ?even|premium|oas|inflation",
    "forward": r"forwards?|fwd",
    "average": r"ma|average|avg",
    "discount": r"bank discount|discount basis",
    "par": r"par|coupon equivalent|constant maturity|cmt",
    "zero": r"zeros?|spot|zc",
    "simple": r"simple",
    "money": r"libor|euribor",
}


def kind_in(text: str) -> str | None:
    """The first kind of rate that a header names."""
    text = words(re.sub(r"(?<=[a-z])(?=\d)", " ", text, flags=re.I))
    return next((_compounded(x, text) for x, says in _SAYS.items() if _has(says, text)), None)


def basis_in(titles: list[str]) -> str | None:
    """The one basis that the lines around a table name."""
    text = words(" ".join(titles))
    found = [kind for kind in ("discount", "par", "zero") if _has(_SAYS[kind], text)]
    return _compounded(found[0], text) if len(found) == 1 else None


def other_kind_in(titles: list[str]) -> str | None:
    """Forward rates or upfronts, if the lines around a table name these and nothing else."""
    text = words(" ".join(titles))
    kinds = [x for x in ("forward", "upfront", "spread", "par", "zero") if _has(_SAYS[x], text)]
    kinds = [x for x in kinds if x != "spread" or "spread" in text]
    return kinds[0] if kinds in (["forward"], ["upfront"]) else None


def stem(name: str) -> str:
    """What a header says beside its maturity and its kind: perhaps whose quotes it holds."""
    usual = (
        rf"{UNIT}|yields?|rates?|bills?|notes?|bonds?|swaps?|bid|ask|mid|bps?|pct|percent|in|index"
    )
    rest = re.sub(r"[\W\d_]", " ", name.lower())
    return " ".join(re.sub(rf"\b({'|'.join([usual, *_SAYS.values()])})\b", " ", rest).split())


def _has(pattern: str, text: str) -> bool:
    return re.search(rf"\b({pattern})\b", text) is not None


def _compounded(kind: str, text: str) -> str:
    if kind == "zero" and _has(r"semi ?annual(ly)?", text):
        return "semiannual"
    annual = _has(r"annual(ly)? compound(ed|ing)|compounded annually", text)
    return "annual" if kind == "zero" and annual else kind


def read_header(name: str) -> Header:
    if is_bare(name):
        return Header(tenor(name), bare=True)
    if name.upper() in _YAHOO:
        return Header(*_YAHOO[name.upper()], "percent")
    code = normalise(name)
    for pattern, kind in _PUBLISHED:
        if found := re.fullmatch(pattern, code):
            parts = found.groupdict()
            number = parts.get("n") or parts.get("m") or parts.get("y")
            unit = "m" if parts.get("m") else parts.get("u") or "y"
            return Header(tenor(number + unit) if number else None, kind, "percent")
    if found := re.fullmatch(r"zc(\d{3,4})yr", code):  # the Bank of Canada's, in hundredths
        return Header(int(found[1]) / 100, "zero", "fraction")
    if found := re.search(r"(?<![a-z])(srs?|pys?|if)_((?:\d+[ym])+)(?![a-z\d])", name.lower()):
        return Header(tenor(found[2]), _ECB[found[1]], "percent")
    if found := re.fullmatch(r"(?:\w+:)?bc_(\d+(?:_\d+)?)_?(month|year)", name.lower()):
        return Header(tenor(found[1].replace("_", ".") + found[2]), "par", "percent")
    if found := re.fullmatch(r"\d+[my](\d+y)", name.lower()):  # as 5Y5Y
        return Header(tenor(found[1]), "forward")
    if found := re.fullmatch(r"(y|yr|m)(\d+)", code):
        return Header(tenor(found[2] + found[1]))
    # An underscore between digits is a decimal point, where a name may not hold one.
    text = re.sub(r"(?<![\d.])(\d)[_p](5|25|75)(?=_?[a-z])", r"\1.\2", name.lower())
    tenors = _TENOR.findall(" ".join(text.replace("_", " ").split()))
    years = tenor(tenors[0].replace("-", "")) if len(tenors) == 1 else None
    published = "percent" if _TREASURY.fullmatch(name) else None
    return Header(years if years and years <= 100 else None, kind_in(name), published)
