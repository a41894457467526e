"""The same steps run with and without Prefect. Only the runner differs."""

import hashlib
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

Result = TypeVar("Result")
ProgressBar = Callable[[float, str], None]  # the share that is done, and a description
_LONGEST_NAME = 60


class Runner:
    """Runs everything in place and records nothing."""

    def flow(self, name: str, label: str, settings: Mapping[str, Any], work: Callable[[], Result]) -> Result:
        return work()

    def task(self, label: str, work: Callable[[], Result]) -> Result:
        return work()

    def check(self) -> None:
        """Raise Cancelled if someone has cancelled the running flow."""

    def progress_bar(self) -> ProgressBar:
        return lambda share, description: None

    def publish(self, key: str, title: str, facts: Iterable[tuple[str, object]]) -> None:
        """Record a summary of the running flow."""


def slug(text: str, *, ascii_only: bool = False) -> str:
    """A name for a deployment, a folder or an artifact. If more than case and punctuation is lost, a hash is added."""
    text = unicodedata.normalize("NFC", text).lower()

    def is_kept(letter: str) -> bool:
        return letter.isalnum() if letter.isascii() else not ascii_only and unicodedata.category(letter)[0] in "LMN"

    words = re.sub("-+", "-", "".join(letter if is_kept(letter) else "-" for letter in text)).strip("-")
    if 0 < len(words) <= _LONGEST_NAME and all(letter.isascii() or is_kept(letter) for letter in text):
        return words
    digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]
    return f"{words[:_LONGEST_NAME].rstrip('-') or 'problem'}-{digest}"
