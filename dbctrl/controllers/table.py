"""A policy that looks its amplitudes up, by the last few outcomes."""

import math

import torch
from jaxtyping import Float
from torch import Tensor, nn

from dbctrl.controllers.laws import AffineController, LinearLaw
from dbctrl.controllers.policy import Policy
from dbctrl.errors import InputError
from dbctrl.loop.plant import Plant
from dbctrl.model.convert import as_count
from dbctrl.model.measurement import Measurement

Tables = Float[Tensor, "member phase row control"]  # a row's newest outcome is its last digit

_MOST_ROWS = 4096
# Without a given depth: at most so many rows, and so many entries in the matrices of their mean.
_USUAL_ROWS, _USUAL_ENTRIES = 16, 2e5


def outcomes_of(plant: Plant) -> list[int]:
    """How many values each discrete measurement of a period can report."""
    return [step.reported for step in plant.system.operations if isinstance(step, Measurement)]


def usual_depth(plant: Plant) -> int:
    outcomes = max(math.prod(outcomes_of(plant)), 2)
    entries = plant.system.dimension**2 * outcomes ** min(plant.delay_periods, 32)
    rows = min(_USUAL_ROWS, _USUAL_ENTRIES / entries)
    return max(int(math.log(rows, outcomes) + 1e-9), 1)


class TablePolicy(Policy):
    """A row of amplitudes for each history of the last `depth` periods' outcomes.

    A memory has such a table for each period from one reading to the next. The policy's own memory
    is one whole number: that phase and the older outcomes, as the first row that they leave open.
    """

    kind, memory_size = "table", 1
    strides: Tensor
    highest: Tensor
    following: Tensor

    def __init__(self, plant: Plant, depth: int | None = None) -> None:
        depth = usual_depth(plant) if depth is None else as_count(depth, "policy.depth")
        super().__init__(plant, depth=depth)
        if plant.system.monitored or not (counts := outcomes_of(plant)):
            raise InputError(
                "a table needs a record of discrete outcomes alone; use another policy"
            )
        outcomes, phases = math.prod(counts), getattr(plant, "score_every", 1)
        if (rows := outcomes**depth) > _MOST_ROWS:
            raise InputError(
                f"policy.depth={depth} gives a table more than {_MOST_ROWS:,} rows; lower it"
            )
        self.entries = nn.Parameter(0.01 * torch.randn(phases, rows, len(self.controls)))
        places = torch.arange(phases * rows)
        buffers = {
            "strides": [math.prod(counts[k + 1 :]) for k in range(len(counts))],
            "highest": [count - 1 for count in counts],
            "following": (places // rows + 1) % phases * rows + places * outcomes % rows,
        }
        for name, values in buffers.items():
            self.register_buffer(name, torch.as_tensor(values).float(), persistent=False)

    @property
    def table(self) -> Float[Tensor, "phase row control"]:
        """The amplitudes. A row's number has the outcomes as its digits, with the newest last."""
        return self._clip(self.steady_scale * self.entries)

    def forward(self, samples: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        self._check(samples, memory)
        digits = samples.to(self.strides).nan_to_num(0).round().clamp(min=0).minimum(self.highest)
        first, places = memory[:, 0].to(digits), []
        for outcome in (digits * self.strides).sum(2).unbind(1):
            places.append((first + outcome).clamp(0, len(self.following) - 1).long())
            first = self.following[places[-1]]
        return self.table.flatten(0, 1)[torch.stack(places, 1)], first[:, None]

    @torch.no_grad()
    def fill(self, table: Float[Tensor, "phases rows control"]) -> None:
        """Act as a table with as many phases and rows, or with fewer."""
        counts = (
            ours // theirs for ours, theirs in zip(self.entries.shape, table.shape, strict=True)
        )
        self.entries.copy_(
            ((table.to(self.limits) - self.centres) / self.steady_scale).tile(*counts)
        )

    def start_from(self, law: LinearLaw | AffineController) -> None:
        if isinstance(law, LinearLaw):
            law = AffineController(*law.coefficients(self.plant), self.controls)
        newest = torch.cartesian_prod(*map(torch.arange, outcomes_of(self.plant)))
        self.fill(law(newest.view(1, -1, self.channels).to(law.bias), newest)[0])
