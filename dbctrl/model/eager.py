"""Keeping `torch.compile` out of code that it cannot trace."""

import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")


def eager(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` as it is, between the graphs of a compiled caller."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if "torch._dynamo" not in sys.modules:  # nothing is compiled, and the import takes seconds
            return function(*args, **kwargs)
        result: R = torch._disable_dynamo(function)(*args, **kwargs)
        return result

    return call
