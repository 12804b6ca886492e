"""QuTiP's string coefficients, such as "A * exp(-t**2 / 2)"."""

import ast
import functools
import math
from collections.abc import Callable, Mapping
from types import CodeType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbctrl.errors import InputError

Number = complex | Tensor

_SYNTAX = (
    *(ast.Expression, ast.Constant, ast.Name, ast.Load, ast.Attribute, ast.Subscript, ast.Call),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.Tuple, ast.List),
    *(ast.operator, ast.unaryop, ast.boolop, ast.cmpop),
)
_FUNCTIONS = (
    "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh "
    "exp log log10 sqrt real imag conj abs angle sign sinc"
)


def _either(numeric: Callable[..., Number], name: str) -> Callable[[Number], Number]:
    """A function that keeps a tensor's gradient."""

    def function(value: Number) -> Number:
        if not isinstance(value, Tensor):
            return numeric(value)
        if name == "imag" and not value.is_complex():
            return torch.zeros_like(value)
        result: Tensor = getattr(torch, name)(value)
        return result

    return function


@functools.cache
def _names() -> dict[str, Any]:
    """The names that QuTiP defines for its strings."""
    from scipy import special

    common = {name: _either(getattr(np, name), name) for name in _FUNCTIONS.split()}
    ufuncs = {name: f for name, f in vars(np).items() if isinstance(f, np.ufunc | float)}
    others = {"where": np.where, "clip": np.clip, "interp": np.interp}
    numpy = {**ufuncs, **others, **common}
    erf = _either(special.erf, "erf")
    return {
        **{name.replace("arc", "a"): function for name, function in common.items()},
        **{"pi": math.pi, "erf": erf, "zerf": erf, "arg": common["angle"], "proj": lambda z: z},
        **{"norm": lambda z: abs(z) ** 2, "min": min, "max": max, "pow": pow},
        **{"int": int, "float": float, "complex": complex, "round": round},
        **{"np": SimpleNamespace(**numpy), "spe": special, "cython_special": special},
    }


@functools.lru_cache(256)
def _compiled(text: str) -> tuple[CodeType, set[str]]:
    """The formula's code, and the names that it reads."""
    tree = ast.parse(text.strip(), mode="eval")
    for node in ast.walk(tree):
        if not isinstance(node, _SYNTAX) or getattr(node, "attr", "").startswith("_"):
            raise SyntaxError(f"it holds {ast.unparse(node)}")
    names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    return compile(tree, "<coefficient>", "eval"), names


class Formula:
    """A formula in t and the names of `args`, as a function of time."""

    def __init__(self, text: str, name: str, args: Mapping[str, Any]) -> None:
        self.text, self.name = text, name
        try:
            names = _compiled(text)[1]
        except (SyntaxError, ValueError) as error:
            raise self._refusal(str(error), "write one such as 'cos(w*t)'") from error
        if unknown := sorted(names - {"t", *args, *_names()}):
            raise self._refusal(f"{unknown[0]} is unknown", f"pass args={{{unknown[0]!r}: ...}}")
        self.args = {key: value for key, value in args.items() if key in names}

    def _refusal(self, reason: str, remedy: str) -> InputError:
        return InputError(
            f"{self.name}={self.text!r} is no number and no formula in t ({reason}); {remedy}"
        )

    def __call__(self, time: float) -> Number:
        names = {"__builtins__": {}, **_names(), **self.args, "t": time}
        try:
            value: Number = eval(_compiled(self.text)[0], names)  # only arithmetic and calls
        except (TypeError, AttributeError) as error:
            raise self._refusal(str(error), "write it as in Python, with ** for a power") from error
        return value
