"""A fit's state as a JSON tree and a list of arrays. Unlike a pickle, it can name nothing but the stored types."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from enum import Enum
from typing import Any

import numpy as np

from ttgc.control.controller import Controller, law_of
from ttgc.control.law import Law
from ttgc.model.problem import Problem
from ttgc_storage.controllers import LAWS
from ttgc_storage.stored_types import VERSION, name_of, restored

NUMERIC = "biufc"  # the kinds of array


def flatten(value: Any, problem: Problem) -> tuple[Any, list[np.ndarray]]:
    """In the tree each list is [kind, contents...]. The `problem` is left out, except from a law."""
    arrays: list[np.ndarray] = []
    places: dict[int, int] = {}

    def place(array: np.ndarray) -> int:
        if array.dtype.kind not in NUMERIC:
            raise TypeError(f"an array of {array.dtype} cannot be saved")
        if id(array) not in places:
            places[id(array)] = len(arrays)
            arrays.append(array)
        return places[id(array)]

    def tree(item: Any) -> Any:
        if isinstance(item, Enum):
            return ["enum", name_of(type(item)), item.value]
        if isinstance(item, np.generic):
            return ["scalar", place(np.array(item))]
        if item is None or isinstance(item, int | float | str):
            return item
        if isinstance(item, np.ndarray):
            return ["array", place(item)]
        if isinstance(item, Problem):
            return ["problem"] if item.digest == problem.digest else ["other problem", tree(item.to_record())]
        if isinstance(item, Controller):
            return ["controller", tree(law_of(item))]
        if isinstance(item, Law):
            return ["law", tree(item.to_record())]
        if isinstance(item, np.random.Generator):
            return ["generator", tree(dict(item.bit_generator.state))]
        if isinstance(item, frozenset):  # of bytes
            keys = sorted(item)
            return ["keys", place(np.frombuffer(b"".join(keys), np.uint8)), place(np.array([*map(len, keys)], int))]
        if (names := _field_names(type(item))) is not None:
            return ["record", name_of(type(item)), {name: tree(getattr(item, name)) for name in names}]
        if isinstance(item, dict):
            return ["dict", *([tree(key), tree(each)] for key, each in item.items())]
        if isinstance(item, tuple | list):
            return ["tuple" if isinstance(item, tuple) else "list", *map(tree, item)]
        raise TypeError(f"a {type(item).__name__} cannot be saved")

    return tree(value), arrays


def rebuild(tree: Any, arrays: Sequence[np.ndarray], problem: Problem, version: int = VERSION) -> Any:
    """The inverse of `flatten`, as that `version` of the format had it."""

    def value(item: Any) -> Any:
        match item:
            case None | int() | float() | str():
                return item
            case ["enum", name, str(member)]:
                return restored(name, member, version)
            case ["scalar", place]:
                return arrays[place][()]
            case ["array", place]:
                return arrays[place]
            case ["problem"]:
                return problem
            case ["other problem", record]:
                return Problem.from_record(value(record))
            case ["controller", law]:
                return Controller(value(law))
            case ["law", saved]:
                law_version, record = value(saved)
                return LAWS[law_version].from_record(record)
            case ["generator", state]:
                random = np.random.default_rng(0)
                random.bit_generator.state = value(state)
                return random
            case ["keys", joined, sizes]:
                data = arrays[joined].tobytes()
                return frozenset(data[end - size : end] for end, size in zip(arrays[sizes].cumsum(), arrays[sizes]))
            case ["record", name, fields]:
                return restored(name, {key: value(each) for key, each in fields.items()}, version)
            case ["dict", *pairs]:
                return {value(key): value(each) for key, each in pairs}
            case ["tuple", *items]:
                return tuple(map(value, items))
            case ["list", *items]:
                return list(map(value, items))
        raise ValueError(f"{str(item)[:60]} is no part of a fit")

    return value(tree)


def _field_names(kind: type) -> Sequence[str] | None:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind) if field.init]
    return getattr(kind, "_fields", None) if issubclass(kind, tuple) else None
