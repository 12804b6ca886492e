"""The rules that a task's file names: textbook ones, and classes of the user's as module:Class."""

import inspect
from collections.abc import Mapping
from typing import Any

from dbctrl.controllers.rules import RULES
from dbctrl.errors import InputError
from dbctrl.imports import imported
from dbctrl.loop.feedback import checked_controller
from dbctrl.tasks.language.keys import is_class, later_keys
from dbctrl.tasks.language.schema import resolve
from dbctrl.tasks.task import Task


class Trusted(dict[str, Any]):
    """A task's description whose classes the user lets us import. No file can say so of itself."""


def is_trusted(task: Task) -> bool:
    return isinstance(task.spec, Trusted)


def _named(task: Task) -> dict[str, dict[str, float]]:
    return resolve(task.spec).rules if task.spec and "rules" in later_keys(task.spec) else {}


def untrusted_rules(task: Task) -> dict[str, str]:
    """Those that may not be built, each with the reason."""
    reason = (
        "importing it would run its code; if you trust it, add --trust, or load the task or policy "
        "with trust=True"
    )
    return {} if is_trusted(task) else dict.fromkeys(filter(is_class, _named(task)), reason)


def named_rules(task: Task) -> dict[str, Any]:
    """All the others, built for this task."""
    rules = _named(task)
    allowed = (name for name in rules if is_trusted(task) or not is_class(name))
    return {name: _built(name, task, rules[name]) for name in allowed}


def _built(name: str, task: Task, numbers: Mapping[str, float]) -> Any:
    """A class gets the task if it has a first argument that nothing else gives a value."""
    if name in RULES:
        return RULES[name](task, **numbers)
    cls = imported(name, "the rule")
    if not (isinstance(cls, type) and hasattr(cls, "initial_state")):
        raise InputError(
            f"task.rules names {name}, which is no controller; subclass dbctrl.Controller"
        )
    first = next(iter(inspect.signature(cls).parameters.values()), None)
    is_open = first and first.kind < first.VAR_POSITIONAL and first.name not in numbers
    wants_task = first and is_open and (first.default is first.empty or first.name == "task")
    try:
        rule = cls(*[task] * bool(wants_task), **numbers)
    except TypeError as error:
        raise InputError(
            f"the rule {name} cannot be built ({error}); let it take the task and the numbers that "
            "task.rules gives it"
        ) from error
    checked_controller(rule, task)
    return rule
