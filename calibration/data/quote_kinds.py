"""The kind of all quotes in a table, where a title or a column gives it, and not their header."""

from collections.abc import Sequence

from calibration.data import splitting
from calibration.data.cells import words
from calibration.data.dataset import Ambiguity
from calibration.data.headers import OTHERS, kind_in, other_kind_in
from calibration.data.table import Table, listed


def read_column(table: Table, *taken: str | None) -> None:
    """A column of words such as `zero` or `upfront` counts as a title, if it has just one."""
    for column in [c for c in table.unused() if c not in taken]:
        head = set(table.sample(column, 50))
        if not head or not all(map(_is_kind, head)):
            continue
        kinds = table.cells[column][~table.missing(column)].unique()
        if len(kinds) > 1:
            raise Ambiguity(
                f"{table.name}: {column!r} mixes several kinds of quote ({listed(kinds, 8)}); "
                f"choose one with --where {splitting.typed(column, 'NAME')}"
            )
        table.use("kind of quote", column)
        table.titles = [*table.titles, kinds[0]]


def _is_kind(cell: str) -> bool:
    plain = len(words(cell).split()) <= 2 and not any(map(str.isdigit, cell))
    return plain and (words(cell) == "nominal" or kind_in(cell) not in (None, "other", "average"))


def check_titles(table: Table, wanted: Sequence[str]) -> None:
    if (kind := other_kind_in(table.titles)) and kind not in wanted:
        raise Ambiguity(
            f"{table.name} says that each quote is {OTHERS[kind]}, and no yield or par spread. "
            "If that is wrong, name the columns to use as --value"
        )
