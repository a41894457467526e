"""Users' names and values, in forms that Prefect accepts and shows as they are."""

import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

_LONGEST_NAME = 200
_LONGEST_VALUE = 16_000  # bytes of JSON. A server refuses a run whose parameters come to 512 KiB.


def run_name(label: str) -> str:
    return re.sub(r"[/%&<>{}]", "_", label)[:_LONGEST_NAME]


def plain(value: Any) -> Any:
    """As strict JSON holds it."""
    return json.loads(json.dumps(value, default=str), parse_constant=str)


def abridged(value: Any) -> Any:
    """Plain, and with a note in the place of each part that is too long."""
    value = plain(value)
    if isinstance(value, Mapping):
        value = {key: abridged(part) for key, part in value.items()}
    size = len(json.dumps(value))
    return value if size <= _LONGEST_VALUE else f"({size:,} bytes, not shown)"


def markdown_facts(title: str, facts: Iterable[tuple[str, object]]) -> str:
    rows = "".join(f"| {escaped(name)} | {escaped(value)} |\n" for name, value in facts)
    return f"## {escaped(title)}\n\n| | |\n|---|---|\n{rows}"


def escaped(text: object) -> str:
    """For Markdown."""
    return re.sub(r"[\\`*_\[\]<>|&!~#$]", lambda match: f"&#{ord(match[0])};", " ".join(str(text).split()))
