"""The maps that make up the middle of a step, with their matrices. The kernels read them too."""

import functools
from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.detection.channels import Channels
from dbctrl.detection.counting import CountingMap
from dbctrl.detection.homodyne import DiagonalMap, ExponentialMap, HomodyneMap, RouchonMap
from dbctrl.detection.unmonitored import UnmonitoredMap
from dbctrl.model.lazy import for_the_whole_run
from dbctrl.model.states import States, expect, populations
from dbctrl.solvers.base import Model


class Splitting:
    """The homodyne map, one for each counted channel, and the unmonitored map of what is left."""

    def __init__(
        self, model: Model, channels: Channels, lossy: Sequence[int] | None = None
    ) -> None:
        self.channels, self.counted = channels, model.counted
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
        lossy = model.lossy if lossy is None else lossy
        self.unmonitored = UnmonitoredMap(channels.select(lossy)) if lossy else None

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
        return UnmonitoredMap(self.channels._replace(efficiencies=blind))
