"""Information paths from time zero, with their occupation if the file has it; or bond prices."""

from collections.abc import Sequence

from calibration.data import wide
from calibration.data.bonds import Given, prices_from, years_to
from calibration.data.clock import When
from calibration.data.columns import share, time_column
from calibration.data.dataset import Collection, reader
from calibration.data.files import Source, open_table
from calibration.data.signals import signals_from
from calibration.data.table import Where
from jfilter import DiscountCurve, InputError


@reader
def read_paths(
    source: Source,
    *,
    time: str | None = None,
    id: str | None = None,
    value: str | None = None,
    start: When = None,
    end: When = None,
    where: Where = None,
    prices: bool | None = False,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    maturity: str | float | None = None,
    face: float | None = None,
    recovery: float | None = None,
    rate: float | str | None = None,
    curve: DiscountCurve | Source | None = None,
    default: Source | When = None,
    sheet: str | int | None = None,
    ignore: str | Sequence[str] | None = None,
) -> Collection:
    """Read the columns `id` (optional), `time`, `value` and `occupation` (optional).

    Paths start at 0 at time 0, which for dates is `start`. Giving `value` as one column leaves the
    occupation out, so that it is hidden. A `maturity`, as a date or a time from zero such as
    `"5Y"`, is in the result's `terms`.

    Args:
        prices: the values are a zero-coupon bond's prices, from a column such as `price` or
            `close`; None takes what the file has. For dates, time zero is then by default that of
            the first price.
        face: what the bond pays, in the units of its prices. It implies `prices`, and the `terms`
            are then all that a model's `for_prices` takes.
        recovery: the share of that which is paid at maturity after a default; by default 0.4.
        rate, curve: a flat discount rate, by default 0; or zero rates from time zero, as a
            `DiscountCurve` or a table.
        default: as in `read_reports`. Prices from that date on are left out.
    """
    table = open_table(source, where, ignore, sheet, decimal, date_order, encoding)
    bond = Given(maturity, face, recovery, rate, curve)
    if prices or any(x is not None for x in (*bond[1:], default)):
        return prices_from(table, (time, id, value), (start, end), default, bond)
    table, id, value = wide.lengthen(table, time, id, value, "value", False)
    if value is None:
        found = table.find("value") if prices is False else table.find("price", "value")
        if found is None and table.find("price"):
            raise InputError(
                f"{table.name} holds prices, so the parameters need a price_rate, "
                "or the bond's --face and --maturity"
            )
        occupation = table.find("occupation")
        if found is None and occupation is not None:
            raise InputError(f"{table.name} has no column 'value'; use --value COLUMN,{occupation}")
        value = found and ",".join([found, *filter(None, [occupation])])
    dated = any(share(table, column, "date") > 0.5 for column in table.columns)
    if dated and share(table, time_column(table, time, "--time"), "date") > 0.5:
        if start is None:
            raise InputError(
                "give the date of time zero, when the paths were at 0, as --start; or for a "
                "bond's prices, give --prices, --face and --maturity"
            )
    elif start not in (None, 0, "0"):
        raise InputError("paths start at time 0, so --start is only for dates")
    names = value.split(",") if value else []
    data = signals_from(table, time, id, names, (start or 0, end), with_events=False)
    if maturity is None:
        return data
    years = years_to(maturity, data.about.origin, date_order)
    notes = [*data.about.notes, f"Maturity: {years:.6g} from time zero."]
    return data.knowing(notes=notes, terms={"maturity": years})
