"""Match a name as it was typed with the name as it was declared."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any

from ttgc.errors import InputError

_JOINT = r"[\s_.-]"


def declared(name: str, known: Collection[str]) -> str:
    """The one name in `known` that is `name` in other code points, as the micro sign is Greek mu; or else `name`."""
    if name in known:
        return name
    plain = unicodedata.normalize("NFKC", name)
    alike = [other for other in known if unicodedata.normalize("NFKC", other) == plain]
    return alike[0] if len(alike) == 1 else name


def with_declared_keys(table: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    result = {}
    for key, value in table.items():
        if (name := declared(key, known)) in result:
            raise InputError(f"{name!r} is given twice, in letters that look alike.")
        result[name] = value
    return result


def loosely(name: str) -> str:
    """A form in which case does not matter, and a Greek letter equals its name."""
    letters = unicodedata.normalize("NFKC", name).casefold()
    return "".join(
        unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda") if "α" <= letter <= "ω" else letter
        for letter in letters
    )


def joined(name: str) -> str:
    """The loose form, in which `last_steer`, `Last Steer` and `lastSteer` are one name."""
    return re.sub(rf"(?<=[^\W_]){_JOINT}+(?=[^\W_])", "", loosely(name))


def mentions(text: str, name: str) -> bool:
    """Whether the text holds the name in any such form."""
    letters = f"{_JOINT}*".join(map(re.escape, joined(name)))
    return bool(re.search(rf"(?<!\w){letters}(?!\w)", loosely(text)))
