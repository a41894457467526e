"""Tables and text as files."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ttgc_storage.folders import local_path, replacing, reporting


def write_csv(file: IO[str], header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front."""

    def cell(item: Any) -> Any:
        return "'" + item if isinstance(item, str) and item.lstrip(" ").startswith(tuple("=+-@\t\r\n")) else item

    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(cell, header))
    writer.writerows(map(cell, row) for row in rows)


@contextmanager
def output_file(path: Path) -> Iterator[IO[bytes]]:
    """A file that the user has named. A link is followed, and a pipe or a device is written in place."""
    path = local_path(path)
    with (
        reporting("write", path),
        path.open("wb") if path.exists() and not path.is_file() else replacing(path.resolve()) as file,
    ):
        yield file


def save_text(path: Path, text: str) -> None:
    with output_file(path) as file:
        file.write(text.encode())


def save_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with output_file(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        write_csv(text, header, rows)
        text.detach()


def unused_name(name: str, taken: Sequence[str]) -> str:
    return unused_name(name + "_", taken) if name in taken else name


def sample_columns(states: Sequence[str]) -> list[str]:
    value = unused_name("V", states)
    return [*states, value, *(f"d{value}/d{state}" for state in states)]
