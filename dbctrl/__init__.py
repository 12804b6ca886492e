"""Differentiable simulation and feedback control of continuously measured quantum systems.

The names below are the public interface. They load on first use, so that the command line can
answer before torch is imported.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_MODULES = {
    "errors": ["DbctrlWarning", "InputError"],
    "quantum.operators": ["annihilation", "pauli", "pauli_strings", "tensor"],
    "quantum.system": ["Channel", "System"],
    "dynamics.averages": ["average_states", "stationary_state"],
    "dynamics.continuous": ["FeedbackSDE"],
    "dynamics.controller": ["Controller"],
    "dynamics.replay": ["replay"],
    "dynamics.run": ["Run"],
    "dynamics.sde": ["MonitoredSDE"],
    "dynamics.simulate": ["simulate"],
    "control.laws": ["LinearLaw", "state_agnostic"],
    "tasks.task": ["Task"],
    "tasks.files": ["load_task"],
    "io.export": ["export_policy"],
    "io.policy_file": ["load_policy", "save_policy"],
    "io.records": ["read_records"],
    "evaluation.comparison": ["evaluate"],
    "evaluation.fit": ["fit"],
    "evaluation.scores": ["score"],
    "training.train": ["train"],
}
_HOME = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted([*_HOME, "geometry"])

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "geometry":
            return importlib.import_module(f"{__name__}.geometry")
        if name not in _HOME:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
