"""The same steps run with and without Prefect. Only the runner differs."""

import hashlib
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import Enum
from typing import Any, NamedTuple, TypeVar

Result = TypeVar("Result")
ProgressBar = Callable[[float, str], None]  # the share that is done, and a description
_LONGEST_NAME = 60


class Ending(Enum):
    """Of work that raised no error. The values are the names of states in Prefect."""

    MET = "Completed"
    MISSED = "Missed"
    FAILED = "Failed"


class Outcome(NamedTuple):
    ending: Ending
    message: str | None = None


class Runner:
    """Runs everything in place and records nothing."""

    def flow(
        self,
        name: str,
        label: str,
        settings: Mapping[str, Any],
        work: Callable[[], Result],
        *,
        problems: Iterable[str] = (),
        outcome: Callable[[Result], Outcome] | None = None,
    ) -> Result:
        """The run is tagged with the names of its `problems`, or else with its label."""
        return work()

    def task(
        self, label: str, work: Callable[[], Result], outcome: Callable[[Result], Outcome] | None = None
    ) -> Result:
        return work()

    def check(self) -> None:
        """Raise Cancelled if someone has cancelled the running flow."""

    def log(self, line: str) -> None:
        """Record a line in the log of the running flow."""

    def progress_bar(self) -> ProgressBar:
        return lambda share, description: None

    def publish(self, key: str, title: str, facts: Iterable[tuple[str, object]]) -> None:
        """Record a summary of the running flow."""

    def publish_table(self, key: str, title: str, rows: Sequence[Mapping[str, Any]]) -> None:
        """Record the results of the running flow."""


class FlowsAsTasks(Runner):
    """Records each flow as one task of the running flow, with its log but without its phases.

    A subflow waits for Prefect's server several times, and a task never.
    """

    def __init__(self, runner: Runner) -> None:
        self._runner = runner

    def flow(
        self,
        name: str,
        label: str,
        settings: Mapping[str, Any],
        work: Callable[[], Result],
        *,
        problems: Iterable[str] = (),
        outcome: Callable[[Result], Outcome] | None = None,
    ) -> Result:
        return self._runner.task(label, work, outcome)

    def check(self) -> None:
        self._runner.check()

    def log(self, line: str) -> None:
        self._runner.log(line)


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
