"""The exact sum over all outcomes of a system that has only discrete measurements."""

import itertools
import math

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.loop.controller import ControllerLike
from dbctrl.loop.feedback import Feedback
from dbctrl.loop.loop import Loop
from dbctrl.loop.observables import Observables
from dbctrl.loop.plant import Plant
from dbctrl.loop.run import Carry, Run
from dbctrl.model.measurement import Measurement
from dbctrl.model.operators import projector
from dbctrl.model.system import System
from dbctrl.solvers.base import Model


def branches(system: System, periods: int) -> list[int]:
    """The number of outcomes of each discrete measurement of each period, in order."""
    measurements = [m for m in system.operations if isinstance(m, Measurement)]
    return [m.reported if m.acts_in(k) else 1 for k in range(periods) for m in measurements]


def count_histories(system: System, periods: int) -> float:
    """How many records there can be: infinitely many with a monitored channel."""
    return math.inf if system.monitored else math.prod(branches(system, periods))


def run_histories(
    plant: Plant,
    controller: ControllerLike | None,
    periods: int,
    observables: Observables,
    substeps: int,
    dtype: torch.dtype,
    solver: str,
    copies: int = 1,
) -> tuple[Run, Float[Tensor, " history"]]:
    """One trajectory for each record, with the controller in the loop, and its probability.

    With `copies`, all records come again that often, one whole set after another.
    """
    system, start = plant.system, plant.start[None]
    start = projector(start) if start.ndim == 2 and not system.keeps_purity else start
    ket, controlled = start.ndim == 2, controller is not None
    model = Model(system, observables.operators, plant.period, substeps, dtype, ket, controlled)
    every = list(itertools.product(*map(range, branches(system, periods)))) * copies
    records = model.rates.new_tensor(every).view(len(every), periods, system.record_width)
    run = Loop(
        model=model,
        solver=solver,
        observables=observables,
        periods=periods,
        records=records,
        feedback=None if controller is None else Feedback(controller, plant, model.real),
        progress=False,
    ).run(Carry(start.expand(len(every), *start.shape[1:])))
    assert run.log_likelihood is not None
    return run, run.log_likelihood.exp()
