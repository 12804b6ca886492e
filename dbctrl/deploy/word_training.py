"""Training a policy at a word length, so that it makes up for its own rounding."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from dbctrl import progress
from dbctrl.controllers.policy import Policy
from dbctrl.deploy.integers import IntegerGraph
from dbctrl.deploy.twin import TRAINED_WORDS, IntegerPolicy, Source
from dbctrl.errors import InputError
from dbctrl.loop.controller import Controller, Memory, Samples
from dbctrl.loop.whitening import on_increments, with_detector
from dbctrl.model.convert import as_count
from dbctrl.tasks.task import Task
from dbctrl.training.descent import Descent

STEPS = 60
_RATE, _BATCH, _VALIDATIONS = 1e-3, 64, 8


class _StraightThrough(Controller):
    """The integer step drives the loop; the float policy, on the same samples, gives gradients."""

    def __init__(self, source: Source, twin: IntegerPolicy) -> None:
        super().__init__()
        self.source, self.policy, self.twin = source, source.policy, twin
        self.exact: Any = on_increments(twin)

    def initial_state(self, batch: int) -> Tensor:
        twin = self.twin  # every run starts here, and so with the newest weights
        twin.integers = IntegerGraph(self.source.graph(), twin.ranges, twin.bits)
        size = self.exact.memory_size + self.policy.memory_size
        return torch.zeros(batch, size, dtype=torch.float64)

    def forward(self, samples: Samples, memory: Memory) -> tuple[Tensor, Tensor]:
        size = self.exact.memory_size
        with torch.no_grad():
            exact, integers = self.exact(samples, memory[:, :size])
        if not torch.is_grad_enabled():
            return exact, torch.cat([integers, memory[:, size:]], 1)
        smooth, floats = self.policy(samples, memory[:, size:].to(samples.dtype))
        return exact + (smooth - smooth.detach()), torch.cat([integers, floats], 1)


def train_integers(
    policy: nn.Module, bits: int, task: Task | None = None, *, steps: int = STEPS, seed: int = 0
) -> nn.Module:
    """A copy of `policy`, trained on with its integer step in the loop.

    The amplitudes are those of `IntegerPolicy`, and each rounding is taken to have the slope 1:

        u = u_integer,   ∂u/∂w = ∂u_float/∂w

    The weights whose integer step validates best are kept. Their binary points go into the copy's
    `provenance`, so an export at the same `bits` is the very step that was validated.

    Args:
        policy: a built-in policy with no quantum filter.
        bits: the word length, from 2 to 24.
        task: by default the policy's own.
        steps: gradient steps, each on 64 fresh trajectories.
        seed: fixes the noise.

    Example:
        >>> task = dbctrl.load_task("qubit_prep", duration=0.1)
        >>> trained = dbctrl.train_integers(dbctrl.load_policy("qubit_prep"), 8, task, steps=2)
        >>> trained.provenance["words"]["bits"]
        8
    """
    steps, seed = as_count(steps, "steps"), as_count(seed, "seed", least=0)
    source = Source.of(policy, task)
    twin = IntegerPolicy(policy, bits, source.task)
    if not isinstance(source.policy, Policy):
        raise InputError(f"a {source.kind} has no weights to train; pass a trained policy")
    shared = {id(part): part for part in (source.task, source.policy.plant)}
    trained: Any = copy.deepcopy(source.policy, shared).requires_grad_(True)
    with progress.stage(f"training at {twin.bits} bits"):
        Descent(source.task, seed).improve(
            _StraightThrough(source._replace(policy=trained), twin),
            steps=steps,
            rate=_RATE,
            batch=_BATCH,
            validations=_VALIDATIONS,
        )
    words = {"bits": twin.bits, "steps": steps, "ranges": [row.tolist() for row in twin.ranges]}
    trained.task = source.task
    trained.provenance = {**getattr(policy, "provenance", {}), TRAINED_WORDS: words}
    return with_detector(trained.eval(), source.detector)
