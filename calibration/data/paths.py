"""Information paths from time zero, with their occupation if the file has it."""

from collections.abc import Sequence

import numpy as np

from calibration.data import wide
from calibration.data.clock import Clock, When, boundary, is_date
from calibration.data.columns import share, time_column
from calibration.data.dataset import Collection, reader
from calibration.data.files import Source, open_table
from calibration.data.signals import signals_from
from calibration.data.table import Where
from calibration.data.tenors import tenor
from jfilter import InputError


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
    sheet: str | int | None = None,
    ignore: str | Sequence[str] | None = None,
) -> Collection:
    """Read the columns `id` (optional), `time`, `value` and `occupation` (optional).

    Paths start at 0 at time 0, which for dates is `start`. Giving `value` as one column leaves the
    occupation out, so that it is hidden. With `prices`, the values are a bond's, from `price`;
    None takes what the file has. A `maturity`, as a date or a time from zero such as `"5Y"`, is in
    the result's `terms`.
    """
    table = open_table(source, where, ignore, sheet, decimal, date_order, encoding)
    table, id, value = wide.lengthen(table, time, id, value, "value", False)
    if value is None:
        found = table.find("value") if prices is False else table.find("price", "value")
        if found is None and table.find("price"):
            raise InputError(f"{table.name} holds prices, so the parameters need a price_rate")
        occupation = table.find("occupation")
        if found is None and occupation is not None:
            raise InputError(f"{table.name} has no column 'value'; use --value COLUMN,{occupation}")
        value = found and ",".join([found, *filter(None, [occupation])])
    dated = any(share(table, column, "date") > 0.5 for column in table.columns)
    if dated and share(table, time_column(table, time, "--time"), "date") > 0.5:
        if start is None:
            raise InputError("give the date of time zero, when the paths were at 0, as --start")
    elif start not in (None, 0, "0"):
        raise InputError("paths start at time 0, so --start is only for dates")
    names = value.split(",") if value else []
    data = signals_from(table, time, id, names, (start or 0, end), with_events=False)
    if maturity is None:
        return data
    years = _years_to(str(maturity), data.about.origin, date_order)
    notes = [*data.about.notes, f"Maturity: {years:.6g} from time zero."]
    return data.knowing(notes=notes, terms={"maturity": years})


def _years_to(maturity: str, origin: str | None, date_order: str | None) -> float:
    if is_date(maturity):
        date = boundary(maturity, origin is not None, "--maturity", date_order)
        years = float(Clock(np.datetime64(origin, "us")).years(date))
    else:
        years = tenor(maturity) or 0.0
    if years <= 0:
        raise InputError(f"--maturity must be like 5Y, or a date after --start; got {maturity!r}")
    return years
