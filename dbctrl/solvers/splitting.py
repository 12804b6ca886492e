"""The maps that make up the middle of a step, with their matrices. The kernels read them too."""

import functools

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.detection.channels import Channels
from dbctrl.detection.counting import CountingMap
from dbctrl.detection.homodyne import DiagonalMap, ExponentialMap, HomodyneMap, RouchonMap
from dbctrl.detection.unmonitored import (
    ExactDecay,
    TwoJumps,
    UnmonitoredMap,
    passing_decay,
    steady_decay,
)
from dbctrl.model.lazy import for_the_whole_run
from dbctrl.model.states import States, expect, populations
from dbctrl.solvers.base import Model


def fixed_decay(model: Model) -> ExactDecay | TwoJumps | None:
    """The unmonitored map, if there is one and it is the same in every step."""
    rows = [model.system.rows[model.order[k]] for k in model.lossy]
    if not rows or any(row.varies or row.rate_control or row.displaced for row in rows):
        return None
    shared = model.system.rates.ndim == model.system.efficiencies.ndim == 1
    return steady_decay(model.channels.select(model.lossy), shared)


class Splitting:
    """The homodyne map, one for each counted channel, and the unmonitored map of what is left."""

    def __init__(
        self, model: Model, channels: Channels, decay: UnmonitoredMap | None = None
    ) -> None:
        """`decay` is `fixed_decay`, where the other channels change from step to step."""
        self.channels, self.counted, self.varies = channels, model.counted, model.varies
        self.diffusive = [k for k in range(model.records) if k not in model.counted]
        self.homodyne: HomodyneMap | None = None
        if model.exact:
            exact = channels.select(range(model.exact))
            if model.eigenvalues is None:
                self.homodyne = ExponentialMap(exact, model.records)
            else:
                self.homodyne = DiagonalMap(exact, model.records, model.eigenvalues)
        elif self.diffusive:
            self.homodyne = RouchonMap(channels.select(self.diffusive))
        self.counting = [
            CountingMap(
                channels.select([k]), None if model.ket else model.dark_rates[:, k] * model.step
            )
            for k in model.counted
        ]
        self.unmonitored = decay if model.varies else fixed_decay(model)
        if self.unmonitored is None and model.lossy:
            self.unmonitored = passing_decay(channels.select(model.lossy))

    def means(self, state: States) -> Float[Tensor, "batch record"]:
        """The mean of each monitored channel's signal in a step."""
        columns = {}
        if self.homodyne:
            values = expect(self.homodyne.channels.operators, state)[:, : self.homodyne.records]
            columns = dict(zip(self.diffusive, (self.homodyne.gains * values).T, strict=True))
        for k, counter in zip(self.counted, self.counting, strict=True):
            columns[k] = populations(counter.click(state, 1)).sum(1)
        return torch.stack([columns[k] for k in sorted(columns)], 1)

    @functools.cached_property
    @for_the_whole_run()
    def unseen(self) -> UnmonitoredMap:
        """All the channels, with no one looking."""
        blind = torch.zeros_like(self.channels.efficiencies)
        channels = self.channels._replace(efficiencies=blind)
        return passing_decay(channels) if self.varies else steady_decay(channels, shared=False)
