"""Import a package's public names on first use, so that importing the package itself is quick."""

import sys
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any


def lazy_exports(
    package: str, homes: Mapping[str, Sequence[str]]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The package's `__getattr__` and `__dir__`. `homes` lists each module's names; none exports the module."""
    modules = {name: module for module, names in homes.items() for name in names or [module]}

    def get(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = import_module(f"{package}.{modules[name]}")
        value = getattr(module, name) if homes[modules[name]] else module
        setattr(sys.modules[package], name, value)
        return value

    return get, lambda: sorted(modules)
