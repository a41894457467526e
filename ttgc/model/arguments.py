"""Tell from names and sizes in which order a function takes the state, the control and the parameters."""

import inspect
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca

from ttgc.errors import InputError

_STATE, _CONTROL, _PARAMETERS, _TIME = range(4)
_USUAL = {
    _STATE: re.compile(r"x_?[0kt]?|states?", re.I),
    _CONTROL: re.compile(r"u_?[0kt]?|controls?|ctrl|inputs?", re.I),
    _PARAMETERS: re.compile(r"p|par|params?|parameters?", re.I),
    _TIME: re.compile(r"t|time"),
}


def casadi_order(function: Any, sizes: Sequence[int], declared: Sequence[Any]) -> tuple[int, ...]:
    """For each input of the function, which of [x, u, p] it is. `declared` are the problem's states and controls."""
    usual = tuple(range(len(sizes)))
    if function.n_in() != len(sizes):
        return usual
    fitting = [
        order
        for order in itertools.permutations(usual)
        if all(function.numel_in(place) == sizes[role] for place, role in enumerate(order))
    ]
    if len(fitting) <= 1:
        return fitting[0] if fitting else usual
    names, roles = zip(*(_input(function, place, declared) for place in usual))
    named = [order for order in fitting if all(role in (None, given) for role, given in zip(roles, order))]
    if usual in named:
        return usual
    if len(named) == 1 and {_STATE, _CONTROL} <= set(roles):
        return named[0]
    raise InputError(
        f"the CasADi function takes ({', '.join(names)}), and it is not clear which is the state. "
        'Name its inputs, as in ca.Function("f", [x, u], [rates], ["x", "u"], ["rates"]). It must not take the time.'
    )


def takes_control_first(function: Callable[..., Any], declared: Sequence[Any]) -> bool:
    """Of a Python function, such as `lambda u, x: ...`."""
    try:
        names = list(inspect.signature(function).parameters)[:2]
    except (TypeError, ValueError):
        return False
    return [_role(name, declared) for name in names] == [_CONTROL, _STATE]


def takes_control(function: Any) -> bool:
    """Of a function that may leave it out: (x, u) and (x, u, p) take it, but (x) and (x, p) do not."""
    if isinstance(function, ca.SX | ca.MX) or not callable(function):
        return True
    if isinstance(function, ca.Function):
        roles = [_input(function, place, ())[1] for place in range(function.n_in())]
    else:
        roles = [_role(name, ()) for name in inspect.signature(function).parameters]
    return len(roles) > 2 or _CONTROL in roles


def _input(function: Any, place: int, declared: Sequence[Any]) -> tuple[str, int | None]:
    """Its name and its role. An input without a name goes by its symbol's, unless that has two meanings."""
    if (name := function.name_in(place)) != f"i{place}":
        return name, _role(name, declared)
    if function.is_a("SXFunction") or function.is_a("MXFunction"):
        name = _stem(function.sx_in(place) if function.is_a("SXFunction") else function.mx_in(place))
    role, by_custom = _role(name, declared), _role(name, ())
    return name, role if by_custom in (None, role) else None


def _stem(symbols: Any) -> str:
    """CasADi names the entries of a vector x_0, x_1 and so on. One made of separate symbols has no name."""
    first = symbols[0] if isinstance(symbols, ca.SX) else symbols
    name = str(first.name()) if first.is_symbolic() else ""
    if isinstance(symbols, ca.SX) and symbols.numel() > 1:
        return name.removesuffix("_0") if name.endswith("_0") else "?"
    return name


def _role(name: str, declared: Sequence[Any]) -> int | None:
    """The problem's own name for a lone state or control goes before custom, since a speed may be called u."""
    for role, given in enumerate(declared):
        own = [_stem(given)] if isinstance(given, ca.SX | ca.MX) else given
        if isinstance(own, list | tuple) and list(own) == [name] != ["?"]:
            return role
    return next((role for role, pattern in _USUAL.items() if pattern.fullmatch(name)), None)
