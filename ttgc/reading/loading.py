"""Find a problem by built-in name, TOML file or `file.py:name`."""

import inspect
import os
import runpy
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ttgc import problems
from ttgc.errors import InputError, located, unknown
from ttgc.model.problem import Problem
from ttgc.reading.expressions import evaluate
from ttgc.reading.names import with_declared_keys
from ttgc.reading.problem_file import problem_from_tables
from ttgc.reading.text import read_toml
from ttgc.work.scalars import yes_or_no

_NOISE = "noise."
BUILT_IN: dict[str, Callable[..., Problem]] = {
    name.replace("_", "-"): getattr(problems, name) for name in problems.__all__
}


def load_problem(
    source: str | os.PathLike[str],
    parameters: Mapping[str, Any] | None = None,
    *,
    sample_time: float | None = None,
    delay: float | None = None,
) -> Problem:
    """`source` is a built-in name, a TOML file, or `file.py:name`. The other arguments override the problem's own.

    A parameter called `noise.NAME` sets that measurement's noise.
    In a Python file, `name` is a Problem or a function that returns one. That file is run; a TOML file runs nothing.
    """
    text = os.fspath(source)
    changes = {
        name: value.item() if isinstance(value, np.generic) else value for name, value in (parameters or {}).items()
    }
    with located(text, ", "):
        noise = {
            name[len(_NOISE) :]: _like(0.0, changes.pop(name), name)
            for name in list(changes)
            if name.startswith(_NOISE)
        }
    problem = _load(text, changes, sample_time, delay)
    with located(text, ", "):
        return problem.with_noise(noise)


def _load(text: str, changes: Mapping[str, Any], sample_time: float | None, delay: float | None) -> Problem:
    if (builder := BUILT_IN.get(text.replace("_", "-"))) is not None:
        with located(text):
            return _build(builder, _arguments(builder, changes)).with_timing(sample_time, delay)
    path, name = split_source(text)
    if path.suffix == ".py":
        with located(text, ", "):
            return _from_python(path, name, changes).with_timing(sample_time, delay)
    if not (path.suffix or path.is_file() or len(path.parts) > 1):
        raise unknown("problem", text, BUILT_IN)
    with located(text):
        tables = read_toml(path)
    if isinstance(fit := tables.get("fit"), dict) and isinstance(fit.get("starts"), str):
        fit["starts"] = str((path.parent / Path(fit["starts"]).expanduser()).absolute())
    with located(text, ", "):
        return problem_from_tables(tables, changes, path.stem, sample_time=sample_time, delay=delay)


def split_source(source: str) -> tuple[Path, str]:
    """The file, and the name after `.py:` if there is one."""
    file, colon, name = source.rpartition(".py:")
    return (Path(file + ".py").expanduser(), name) if colon else (Path(source).expanduser(), "")


def anchored(source: str, folder: Path) -> str:
    """`source` as seen from `folder`, in a form that holds in any working directory."""
    if source.replace("_", "-") in BUILT_IN:
        return source
    path, name = split_source(source)
    if not (path.suffix or (folder / path).is_file()):
        return source
    return f"{(folder / path).absolute()}{':' * bool(name)}{name}"


def _arguments(builder: Callable[..., Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    accepted = inspect.signature(builder).parameters
    arguments = with_declared_keys(changes, accepted)
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    for name, value in arguments.items():
        if name not in accepted and not takes_any:
            raise unknown("parameter", name, accepted)
        if name in accepted:
            arguments[name] = _like(accepted[name].default, value, name)
    return arguments


def _build(builder: Callable[..., Any], arguments: Mapping[str, Any]) -> Problem:
    problem = builder(**arguments)
    if not isinstance(problem, Problem):
        raise InputError(f"expected a ttgc.Problem or a function that returns one, not {type(problem).__name__}.")
    return problem


def _like(default: Any, value: Any, name: str) -> Any:
    """What was typed for a parameter, as the kind of value that its default is."""
    with located(f"parameter {name}"):
        if isinstance(default, bool):
            if (answer := yes_or_no(value)) is None:
                raise InputError(f"expected yes or no, not {value!r}.")
            return answer
        if not isinstance(default, int | float):
            return value
        number = evaluate(value if not isinstance(value, list) else str(value), {})
    return int(number) if isinstance(default, int) and number.is_integer() else number


def _from_python(path: Path, name: str, changes: Mapping[str, Any]) -> Problem:
    if not path.is_file():
        raise InputError("there is no such file.")
    with _users_code(path):
        names = runpy.run_path(str(path), run_name="ttgc_problem")
        found = [key for key, value in names.items() if isinstance(value, Problem)]
        if not name and len(found) != 1:
            raise InputError(f"say which problem to use, as in {path.name}:{(found or ['name'])[0]}.")
        name = name or found[0]
        if name not in names:
            raise unknown("name", name, found or [key for key in names if not key.startswith("_")])
        chosen = names[name]
        if isinstance(chosen, Problem):
            own, given = chosen.parameters, with_declared_keys(changes, chosen.parameters)
            typed = {key: _like(own.get(key), text, key) for key, text in given.items() if isinstance(text, str)}
            return chosen.with_parameters(given | typed)
        return _labelled(chosen if callable(chosen) else lambda: chosen, changes)


def _labelled(builder: Callable[..., Any], changes: Mapping[str, Any]) -> Problem:
    """The builder's problem, whose parameters include the arguments that tell it from the builder's others."""
    arguments = _arguments(builder, changes)
    problem = _build(builder, arguments)
    defaults = {name: each.default for name, each in inspect.signature(builder).parameters.items()}
    # The text of any other object may hold its address.
    plain = {name: each for name, each in defaults.items() if isinstance(each, Real | str | list | tuple)}
    return problem.labelled(plain | arguments)


@contextmanager
def _users_code(path: Path) -> Iterator[None]:
    """Let the file import its neighbours, keep its prints off standard output, and name the line that fails."""
    folder = str(path.absolute().parent)
    sys.path.insert(0, folder)
    try:
        with redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb((error.__cause__ or error).__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"line {lines[-1]}: {cause}" if lines else cause) from None
    finally:
        sys.path.remove(folder)
