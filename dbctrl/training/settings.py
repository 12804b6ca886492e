"""What a job is asked to do, checked without importing torch."""

import dataclasses
import difflib
import numbers
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

import yaml

from dbctrl.errors import InputError
from dbctrl.resources import conf_folder
from dbctrl.text import read_text

SOLVERS = ("kraus", "plain", "torchsde")

Check = Callable[[Any, str], Any]


def require_known(key: Any, known: Collection[str], section: str = "") -> None:
    """Refuse a key that is not in `known`, naming the nearest one."""
    if key not in known:
        prefix = f"{section}." if section else ""
        close = difflib.get_close_matches(str(key), known, 1)
        remedy = f"did you mean {prefix}{close[0]}?" if close else f"use one of {', '.join(known)}"
        raise InputError(f"{prefix}{key} is not a setting; {remedy}")


def _refuse(name: str, value: Any, wanted: str) -> InputError:
    return InputError(f"{name}={value!r} is not allowed; use {wanted}")


def _is_number(value: Any) -> bool:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return real and bool(-1e300 < value < 1e300)


def _number(wanted: str, fits: Callable[[Any], bool], kind: type = float) -> Check:
    def check(value: Any, name: str) -> Any:
        if not (_is_number(value) and fits(value)):
            raise _refuse(name, value, wanted)
        return kind(value)

    return check


def count(least: int) -> Check:
    return _number(f"a whole number of at least {least}", lambda n: n >= least and n % 1 == 0, int)


def choice(options: Collection[str]) -> Check:
    def check(value: Any, name: str) -> Any:
        if not isinstance(value, str) or value not in options:
            raise _refuse(name, value, f"one of {', '.join(options)}")
        return value

    return check


def _optional(check: Check) -> Check:
    return lambda value, name: None if value is None else check(value, name)


_positive = _number("a positive number", lambda x: x > 0)
_weight = _number("a number of at least 0", lambda x: x >= 0)
_share = _number("a share of at least 0 and below 1", lambda x: 0 <= x < 1)


def _start(value: Any, name: str) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise _refuse(name, value, "auto, law, random, linear, or a policy's name, folder or file")
    return str(os.fspath(value))


def _substeps(value: Any, name: str) -> int | str:
    if value == "auto":
        return "auto"
    whole = _number("auto, or a whole number of at least 1", lambda n: n >= 1 and n % 1 == 0, int)
    return int(whole(value, name))


def _baselines(value: Any, name: str) -> list[str] | None:
    if value in (None, "all"):
        return None
    if value == "none":
        return []
    names = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(item, str) for item in names):
        raise _refuse(name, value, "all, none, or names as in [none,causal]")
    return list(dict.fromkeys(names))


def optimizer_settings(value: Any, name: str) -> dict[str, Any] | None:
    """A kind or a mapping, over what conf/training/optimizer has for that kind."""
    given = {"kind": value} if isinstance(value, str) else value
    if given is None:
        return None
    if not isinstance(given, Mapping) or not str(kind := given.get("kind", "adam")).isalnum():
        raise _refuse(name, value, "a name such as adamw, or a mapping with a kind")
    file = conf_folder() / "training" / "optimizer" / f"{str(kind).lower()}.yaml"
    usual = yaml.safe_load(read_text(file)) if file.is_file() else {}
    plain = {key: list(x) if isinstance(x, tuple) else x for key, x in given.items()}
    return {**usual, **plain, "kind": str(kind)}


def _setting(default: Any, check: Check, meaning: str) -> Any:
    return dataclasses.field(default=default, metadata={"check": check, "meaning": meaning})


@dataclass(frozen=True)
class _Settings:
    section: ClassVar[str]

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            name = f"{self.section}.{field.name}"
            value = field.metadata["check"](getattr(self, field.name), name)
            object.__setattr__(self, field.name, value)

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        """The defaults, replaced by `values`."""
        for key in values:
            require_known(key, [field.name for field in dataclasses.fields(cls)], cls.section)
        return cls(**values)

    @classmethod
    def described(cls) -> dict[str, str]:
        """Each `section.key=default` with its meaning."""
        return {
            f"{cls.section}.{f.name}={'null' if f.default is None else f.default}": (
                f.metadata["meaning"]
            )
            for f in dataclasses.fields(cls)
        }


@dataclass(frozen=True)
class TrainingSettings(_Settings):
    section = "training"

    steps: int = _setting(400, count(0), "gradient steps, each on fresh noise")
    batch: int = _setting(64, count(1), "trajectories in a step, over all processes")
    learning_rate: float = _setting(5e-3, _positive, "the peak of the schedule")
    warmup: float = _setting(0.3, _share, "the share of the steps before that peak")
    gradient_clip: float | None = _setting(1.0, _optional(_positive), "the largest gradient norm")
    horizon: float | None = _setting(
        None, _optional(_positive), "the duration of a training run, if not the task's"
    )
    substeps: int | str = _setting("auto", _substeps, "integration steps in a period")
    hold_weight: float = _setting(1.0, _weight, "the weight of log(hold - floor) in the loss")
    mean_weight: float = _setting(0.5, _weight, "the weight of log(mean - floor)")
    final_weight: float = _setting(0.0, _weight, "the weight of log(final - floor)")
    hold_from: float = _setting(0.5, _share, "the share of a training run before hold starts")
    long_every: int | None = _setting(
        None, _optional(count(0)), "every n-th run is long, or none for 0; null draws each length"
    )
    long_factor: int = _setting(4, count(1), "a long run is so many times as long")
    validation_every: int = _setting(25, count(1), "steps between validations and checkpoints")
    validation_trajectories: int = _setting(512, count(1), "each of the task's full duration")
    start: str = _setting("auto", _start, "law, linear (tuned), random, auto, a rule or a policy")
    optimizer: dict[str, Any] | None = _setting(
        None, optimizer_settings, "adam (for null), adamw, sgd or rmsprop; it takes more keys"
    )
    budget: float = _setting(1.0, _positive, "scales the work that policy=auto may spend")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.hold_weight or self.mean_weight or self.final_weight):
            raise InputError(
                "training.hold_weight, mean_weight and final_weight are all 0; make one positive"
            )


@dataclass(frozen=True)
class EvaluationSettings(_Settings):
    section = "evaluation"

    trajectories: int = _setting(2000, count(2), "fresh trajectories that all controllers share")
    substeps: int | Literal["auto"] = _setting("auto", _substeps, "integration steps in a period")
    baselines: list[str] | None = _setting("all", _baselines, "all, none, or names as in [causal]")
    effort: float = _setting(1.0, _positive, "scales the time spent on tuning the baselines")


@dataclass(frozen=True, kw_only=True)
class Request:
    """The sections of config.yaml, and where the job reads and writes."""

    task: dict[str, Any]
    policy: dict[str, Any]
    training: dict[str, Any]
    evaluation: dict[str, Any]
    solver: str
    seed: int
    logger: dict[str, Any]
    trainer: dict[str, Any]

    folder: Path | None  # None: a new one under runs/
    resume: bool  # with no folder: the one that this SLURM job made before it was requeued
    command: str
    trust: bool = False  # whether the classes that the task names may be imported
