"""What surrounds every command: JAX's set-up, progress, and errors without tracebacks."""

import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import typer

from calibration.cli import cache
from calibration.tuning import ask_for_native_loops

BAD_INPUT, UNFINISHED = 2, 3
_QUIET_SECONDS = 10


def run(command: str, options: dict[str, Any]) -> None:
    _configure()
    import jfilter as jf
    from calibration.keywords import command_line, worded

    warnings.simplefilter("ignore", jf.FilterWarning)  # commands report each status themselves
    reading = options.pop("reading", {})
    with command_line([*options, *reading]):
        try:
            succeeded = import_module(f"calibration.cli.{command}").main(**options, **reading)
        except jf.InputError as error:
            say(f"error: {worded(str(error))}")
            raise typer.Exit(BAD_INPUT) from None
        except BrokenPipeError:
            raise
        except OSError as error:
            say(f"error: cannot write {error.filename or 'the result'}: {error.strerror}")
            raise typer.Exit(BAD_INPUT) from None
    raise typer.Exit(0 if succeeded else UNFINISHED)


def printable(text: str) -> str:
    """With control characters spelt out, since a terminal would obey those in a user's file."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda x: f"\\x{ord(x[0]):02x}", text)


def say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


@contextmanager
def progress(task: str) -> Iterator[Callable[[str], None]]:
    """A spinner on a terminal; elsewhere a plain line now and then. Whole sentences always show."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.text import Text

        console = Console(stderr=True)

        def show(text: str) -> None:
            status.update(Text(printable(f"{task}: {text}")))
            if text.endswith("."):
                console.print(Text(printable(text)))

        with console.status(Text(f"{task}: compiling")) as status:
            yield show
        return
    last = time.monotonic()

    def report(text: str) -> None:
        nonlocal last
        if text.endswith(".") or time.monotonic() - last > _QUIET_SECONDS:
            last = time.monotonic()
            say(f"{task}: {text}")

    yield report


def _configure() -> None:
    ask_for_native_loops()
    import jax

    jax.config.update("jax_enable_x64", True)
    cache.use()
