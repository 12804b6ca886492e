"""The contents of results.json, as types."""

from typing import Any, Literal, NotRequired, TypedDict

Figure = Literal["hold", "mean", "last_third", "final"]
Error = Literal["hold_error", "mean_error", "last_third_error", "final_error"]
ERRORS: dict[Figure, Error] = {
    "hold": "hold_error",
    "mean": "mean_error",
    "last_third": "last_third_error",
    "final": "final_error",
}


class Figures(TypedDict):
    hold: float
    mean: float
    last_third: float
    final: float


class Estimates(Figures):
    hold_error: float
    mean_error: float
    last_third_error: float
    final_error: float


class ControllerRow(Estimates):
    """The points of a sweep have no curves."""

    power: float
    power_error: float
    clipped: float
    sees: str
    drives: str
    bits: NotRequired[int]
    minus_learned: NotRequired[Estimates]
    curve: NotRequired[list[float]]
    curve_error: NotRequired[list[float]]


class ReferenceRow(Figures):
    sees: str
    drives: str
    curve: list[float]


class TaskFacts(TypedDict):
    name: str
    cost_name: str
    floor: float
    duration: float
    period: float
    delay: float
    efficiencies: list[float]
    goal: NotRequired[str]


class PolicyFacts(TypedDict):
    kind: str
    weights: int


class Scoring(TypedDict):
    trajectories: int
    substeps: int
    seed: int


class LongRun(TypedDict):
    duration: float
    trajectories: int
    hold: float
    hold_error: float
    baselines: NotRequired[dict[str, dict[str, Any]]]


class SweepPoint(TypedDict):
    values: dict[str, Any]
    controllers: dict[str, ControllerRow]
    verdict: list[str]


class Results(TypedDict):
    format: str
    format_version: int
    dbctrl_version: str
    verdict: list[str]
    task: TaskFacts
    policy: PolicyFacts
    scoring: Scoring
    controllers: dict[str, ControllerRow]
    references: dict[str, ReferenceRow]
    times: list[float]
    left_out: NotRequired[dict[str, str]]
    long_run: NotRequired[LongRun]
    race: NotRequired[dict[str, Any]]
    history: NotRequired[list[dict[str, float]]]
    sweep: NotRequired[list[SweepPoint]]
