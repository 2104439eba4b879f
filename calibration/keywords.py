"""Messages name an option as its caller knows it: `date_order` in Python, --date-order in a shell.

The source of this package writes flags, and that of `jfilter` writes keywords in backticks.
`worded` turns either into the caller's form.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

from jfilter import InputError

Options = ParamSpec("Options")
Result = TypeVar("Result")

_RENAMED = {"fix": "fixed", "float32": "dtype=float32", "em": 'optimizer="em"', "params": "model"}
# A flag stands after a space or a bracket. A cell that looks like one is in quotation marks.
_FLAG = re.compile(r"(?<![^\s(])--([a-z][a-z0-9]*(?:-[a-z]+)*)(?: ([^\s=]+=\w+|(?<=-id )columns))?")
_COMMAND: ContextVar[frozenset[str] | None] = ContextVar("options of the command", default=None)


@contextmanager
def command_line(options: Iterable[str]) -> Iterator[None]:
    """Within it, messages are for someone who typed a command that has these options."""
    token = _COMMAND.set(frozenset(options))
    try:
        yield
    finally:
        _COMMAND.reset(token)


def worded(text: str) -> str:
    if (options := _COMMAND.get()) is None:
        return _FLAG.sub(_keyword, text)
    return re.sub(
        r"`(\w+)`", lambda x: f"--{x[1].replace('_', '-')}" if x[1] in options else x[0], text
    )


def _keyword(flag: re.Match[str]) -> str:
    name = _RENAMED.get(flag[1], flag[1].replace("-", "_"))
    return f'`{name}="{flag[2]}"`' if flag[2] else f"`{name}`"


def words_errors(function: Callable[Options, Result]) -> Callable[Options, Result]:
    """For a function that both Python and the command line call."""

    @wraps(function)
    def call(*arguments: Options.args, **options: Options.kwargs) -> Result:
        try:
            return function(*arguments, **options)
        except InputError as error:
            error.args = (worded(str(error)),)
            raise

    return call
