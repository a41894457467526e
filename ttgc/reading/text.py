"""Read text and TOML files as editors and spreadsheets save them."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from ttgc.errors import InputError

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
_BARE_KEY = re.compile(r"""(^|[{,])([ \t]*+)([^\s"'#=.,{}\[\]]++)(?=[ \t]*+=)""", re.M)


def read_text(path: Path, limit: int) -> str:
    """The file with plain line ends. Bytes that are not UTF-8 become U+FFFD, which is harmless in a comment."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}.") from None
    if len(data) > limit:
        raise InputError(f"the file is larger than the limit of {limit // 2**20} MB.")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:200]:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    text = data.decode(encoding, errors="replace")
    if "\0" in text or data.startswith(b"PK\3\4"):
        raise InputError("this is not a text file. Save it as plain text or CSV.")
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " "))


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_TOML_BYTES)
    too_deep = InputError(f"the file is nested deeper than the limit of {MAX_NESTING} levels.")
    if _DEEP_KEY.search(text):
        raise too_deep
    try:
        try:
            table = tomllib.loads(text)
        except tomllib.TOMLDecodeError:  # TOML wants quotes round a Greek key, and people leave them out
            table = tomllib.loads(_BARE_KEY.sub(_quoted, text))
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


def _quoted(match: re.Match[str]) -> str:
    return match[0] if match[3].isascii() else f'{match[1]}{match[2]}"{match[3]}"'


def _hint(text: str, message: str) -> str:
    found = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
    if re.search("[“”‘’]", line):
        advice = ' Use straight quotes (").'
    elif re.search(r"=\s*-?\d+,\d", line):
        advice = " Write decimals with a point."
    elif "=" in line and not re.search("[\"']", line):
        advice = " Expressions and names need quotes."
    else:
        advice = ""
    return f" The line is {line[:80]!r}.{advice}" if line else ""
