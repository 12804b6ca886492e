"""How a policy file holds the rule that its network corrects: by its name, or else pickled."""

import base64
import io
import pickle
import sys
from collections.abc import Mapping
from typing import Any

import cloudpickle

from dbctrl.controllers.corrected import Corrected
from dbctrl.controllers.rules import RULES
from dbctrl.errors import InputError
from dbctrl.imports import search_working_folder
from dbctrl.tasks.rules import named_rules
from dbctrl.tasks.task import Task

_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_SHARED = ("task", "system")  # a rule may keep these, and the file has them in a lasting form


def stored_rule(policy: Corrected) -> dict[str, str]:
    """A class that can be imported is stored by its name, and any other with its code."""
    if policy.rule_name is not None:
        return {"name": policy.rule_name}
    shared = dict(zip(map(id, (policy.plant, policy.plant.system)), _SHARED, strict=True))

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, value: object) -> str | None:
            return shared.get(id(value))

    try:
        Pickler(buffer := io.BytesIO()).dump(policy.rule)
    except Exception as error:  # a user's class may raise anything
        raise InputError(
            f"the rule {type(policy.rule).__name__} cannot be saved ({error}); let it keep only "
            "numbers, tensors and modules"
        ) from error
    has_code = b"_make_function" in buffer.getvalue()
    version = {"python": _PYTHON} if has_code else {}
    return {"pickle": base64.b64encode(buffer.getvalue()).decode(), **version}


def runs_code(stored: object) -> bool:
    """Whether building the rule needs the user's trust."""
    return not any(stored == {"name": name} for name in RULES)


def rebuilt_rule(stored: Mapping[str, str], task: Task) -> Any:
    if "name" in stored:
        if (rule := named_rules(task).get(stored["name"])) is None:
            raise InputError(f"the task has no rule {stored['name']!r}; name it under task.rules")
        return rule
    if stored.get("python", _PYTHON) != _PYTHON:
        raise InputError(
            f"its rule's code was stored by Python {stored['python']}; load it with that, and for "
            "any version, train from a class that is defined in a module of its own"
        )
    shared = dict(zip(_SHARED, (task, task.system), strict=True))

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, name: str) -> object:
            return shared[name]

    search_working_folder()
    try:
        return Unpickler(io.BytesIO(base64.b64decode(stored["pickle"]))).load()
    except Exception as error:
        raise InputError(
            f"its rule cannot be rebuilt ({type(error).__name__}: {error}); install the rule's "
            "module, or put it in the working folder"
        ) from error
