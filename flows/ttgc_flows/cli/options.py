"""Kinds of flag that need more than Typer's own types."""

import math
from pathlib import Path
from typing import Any

import typer

from ttgc.work.scalars import whole_number
from ttgc_storage.folders import local_path


def count_option(least: float = -math.inf, most: float = math.inf, *, help: str) -> Any:
    """A whole number, which may be written as 1e5."""

    def count(text: str | int) -> int:
        if (number := whole_number(text)) is None:
            raise typer.BadParameter(f"{text!r} is not a whole number such as 500 or 1e5.")
        if not least <= number <= most:
            raise typer.BadParameter(f"{number} is below {least}." if number < least else f"{number} is above {most}.")
        return number

    return typer.Option(parser=count, metavar="N", help=help)


def local(path: Path | None) -> Path | None:
    return None if path is None else local_path(path)


def output_option(*names: str, metavar: str, help: str) -> Any:
    """A place to write to. A URL is refused before any work is done."""
    return typer.Option(*names, callback=local, metavar=metavar, help=help)
