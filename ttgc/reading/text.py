"""Read text and TOML files as editors and spreadsheets save them."""

import codecs
import io
import os
import re
import tomllib
import unicodedata
from collections.abc import Generator
from functools import partial
from pathlib import Path
from typing import Any

from ttgc.errors import InputError
from ttgc.reading.toml_slips import advice, mended

MAX_TOML_BYTES = 8 * 2**20
MAX_NESTING = 100

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNREADABLE = "\ufffd"
# The TOML parser needs time and memory quadratic in the parts of a dotted key.
_DEEP_KEY = re.compile(
    rf"""(?:^|[\[{{,])(?:[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+\.){{{MAX_NESTING}}}""", re.M
)


def read_lines(path: Path, limit: int) -> Generator[str, None, None]:
    """The lines without their ends. Bytes that are not UTF-8 become U+FFFD, which is harmless in a comment."""
    too_large = InputError(f"the file is larger than the limit of {limit // 2**20} MB.")
    not_text = InputError("this is not a text file. Save it as plain text or CSV.")
    try:
        with path.expanduser().open("rb") as file:
            if os.fstat(file.fileno()).st_size > limit:
                raise too_large
            if (start := file.peek(200)[:200]).startswith(b"PK\3\4"):
                raise not_text
            text, size = io.TextIOWrapper(file, _encoding(start), errors="replace"), 0
            for line in iter(partial(text.readline, limit + 1), ""):
                if (size := size + len(line)) > limit:  # a pipe has no size to ask for
                    raise too_large
                if "\0" in line:
                    raise not_text
                yield unicodedata.normalize("NFC", line.removesuffix("\n").replace("\xa0", " "))
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}.") from None


def _encoding(start: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in start:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return encoding


def read_toml(path: Path) -> dict[str, Any]:
    text = "\n".join(read_lines(path, MAX_TOML_BYTES)) + "\n"
    too_deep = InputError(f"the file is nested deeper than the limit of {MAX_NESTING} levels.")
    if _DEEP_KEY.search(text):
        raise too_deep
    try:
        try:
            table = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            table = tomllib.loads(mended(text))
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"syntax error: {error}.{_hint(text, str(error))}") from None
    level: list[Any] = [table]
    for _ in range(MAX_NESTING):
        if any(isinstance(item, str) and _UNREADABLE in item for item in level):
            raise InputError("the file is in neither UTF-8 nor UTF-16. Save it as UTF-8.")
        level = [inner for item in level for inner in _children(item)]
    if level:
        raise too_deep
    return table


def _children(item: Any) -> list[Any]:
    return [*item, *item.values()] if isinstance(item, dict) else item if isinstance(item, list) else []


def _hint(text: str, message: str) -> str:
    found = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
    way_out = "Give each key and each table once." if message.startswith("Cannot") else advice(line)
    return f" The line is {line[:80]!r}. {way_out}".rstrip() if line else ""
