"""The maps that make up the middle of a step, with their matrices. The kernels read them too."""

import functools
from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from dbctrl.detection.base import Reading
from dbctrl.detection.channels import Channels
from dbctrl.detection.counting import CountingMap
from dbctrl.detection.homodyne import DiagonalMap, ExponentialMap, HomodyneMap, RouchonMap
from dbctrl.detection.kinds import Columns
from dbctrl.detection.unmonitored import UnmonitoredMap, passing_decay
from dbctrl.model.lazy import for_the_whole_run
from dbctrl.model.states import States, expect, normalise, populations


class Splitting:
    """The homodyne map, one for each counted channel, and the unmonitored map of what is left.

    The arguments are a `Model`'s. `decay` is the map of the `lossy` channels, if it is known.
    """

    def __init__(
        self,
        channels: Channels,
        columns: Columns,
        exact: int,
        eigenvalues: Tensor | None,
        lossy: Sequence[int],
        decay: UnmonitoredMap | None,
    ) -> None:
        self.channels, self.counted, self.diffusive = channels, columns.counted, columns.diffusive
        self.homodyne: HomodyneMap | None = None
        if exact:
            commuting = channels.select(range(exact))
            if eigenvalues is None:
                self.homodyne = ExponentialMap(commuting, columns.channels)
            else:
                self.homodyne = DiagonalMap(commuting, columns.channels, eigenvalues)
        elif self.diffusive:
            self.homodyne = RouchonMap(channels.select(self.diffusive))
        self.counting = [CountingMap(channels.select([k])) for k in self.counted]
        self.unmonitored = decay or (passing_decay(channels.select(lossy)) if lossy else None)

    def __call__(self, state: States, given: Tensor, replaying: bool) -> Reading:
        """Every map in turn. The state is left unnormalised."""
        reading = self._measure(state, given, replaying)
        if self.unmonitored is None:
            return reading
        return reading._replace(state=self.unmonitored(reading.state))

    def _measure(self, state: States, given: Tensor, replaying: bool) -> Reading:
        if not self.counting:
            homodyne = self.homodyne
            return homodyne(state, given, replaying) if homodyne else Reading(state, given)
        columns, logarithms = {}, []
        if self.homodyne:
            state, signal, _ = self.homodyne(state, given[:, self.diffusive], replaying)
            columns = dict(zip(self.diffusive, signal.split(1, 1), strict=True))
        for k, count in zip(self.counted, self.counting, strict=True):
            state = normalise(state) if columns else state
            state, columns[k], logarithm = count(state, given[:, k], replaying)
            logarithms += [] if logarithm is None else [logarithm]
        signal = torch.cat([columns[k] for k in sorted(columns)], 1)
        return Reading(state, signal, sum(logarithms[1:], logarithms[0]))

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
        return passing_decay(self.channels._replace(efficiencies=blind))
