"""Checks the shapes in dbctrl's annotations on every call.

jaxtyping's own hook would check every other annotation too, and so raise its error on the bad
input that dbctrl is meant to refuse in its own words.
"""

import functools
import importlib.machinery
import inspect
import sys
import typing

import jaxtyping
import torch


def _arrays(annotation):
    members = typing.get_args(annotation) if "Union" in type(annotation).__name__ else [annotation]
    return tuple(
        m for m in members if isinstance(m, type) and issubclass(m, jaxtyping.AbstractArray)
    )


def _checked(function):
    wanted = {name: kinds for name, a in function.__annotations__.items() if (kinds := _arrays(a))}
    if not wanted:
        return function
    names = function.__code__.co_varnames[: function.__code__.co_argcount]

    def check(name, value):
        if name in wanted and isinstance(value, torch.Tensor):
            assert isinstance(value, wanted[name]), (
                f"{function.__qualname__}: {name} is {value.dtype} {list(value.shape)}, "
                f"not {wanted[name]}"
            )

    @functools.wraps(function)
    def call(*arguments, **named):
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            return function(*arguments, **named)
        with jaxtyping.jaxtyped("context"):
            for name, value in (*zip(names, arguments, strict=False), *named.items()):
                check(name, value)
            result = function(*arguments, **named)
            check("return", result)
        return result

    return call


def _wrap(owner, module):
    for name, value in list(vars(owner).items()):
        if getattr(value, "__module__", None) != module:
            continue
        if inspect.isfunction(value) and not hasattr(value, "__wrapped__"):
            if (checked := _checked(value)) is not value:
                setattr(owner, name, checked)
        elif inspect.isclass(value) and inspect.ismodule(owner):
            _wrap(value, module)


class _Loader(importlib.machinery.SourceFileLoader):
    def exec_module(self, module):
        super().exec_module(module)
        _wrap(module, module.__name__)


class _Finder(importlib.machinery.PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        spec = super().find_spec(name, path, target) if name.startswith("dbctrl.") else None
        if spec is not None and spec.origin:
            spec.loader = _Loader(name, spec.origin)
        return spec


def install():
    sys.meta_path.insert(0, _Finder)
