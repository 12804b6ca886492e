"""The columns of a system's record."""

from typing import NamedTuple, Self

from jaxtyping import Float
from torch import Tensor

from dbctrl.detection.base import Detection
from dbctrl.detection.counting import Counting, spread_counts
from dbctrl.detection.discrete import Discrete
from dbctrl.detection.homodyne import Homodyne, log_density
from dbctrl.model.channel import Channel
from dbctrl.model.measurement import Measurement
from dbctrl.model.operators import norm_bound
from dbctrl.model.system import System


def kind_of(channel: Channel) -> type[Detection]:
    return Counting if channel.counting else Homodyne


def jumping(system: System) -> list[int]:
    """The monitored rows whose samples count jumps."""
    return [system.monitored[column] for column in Columns.of(system).counted]


class Columns(NamedTuple):
    """Which columns are of which kind, and what a run has to do differently for each."""

    diffusive: list[int]
    counted: list[int]
    width: int  # with the discrete measurements, which come last

    @classmethod
    def of(cls, system: System) -> Self:
        rows = system.rows
        kinds = [kind_of(rows[k]) for k in system.monitored]
        places = ([n for n, k in enumerate(kinds) if k is one] for one in (Homodyne, Counting))
        return cls(next(places), next(places), system.record_width)

    @property
    def alike(self) -> list[list[int]]:
        """The columns of the channels, by kind."""
        return [self.diffusive, self.counted]

    @property
    def channels(self) -> int:
        return len(self.diffusive) + len(self.counted)

    @property
    def are_diffusive(self) -> bool:
        """Whether every channel is: a sample can then be cut into parts, and has a slope."""
        return not self.counted

    @property
    def are_drawn(self) -> bool:
        """Whether some sample is a whole number, whose gradient is that of its probability."""
        return self.width > len(self.diffusive)

    def largest(self, records: Tensor) -> list[int]:
        """The most jumps in a period, of each column that has them."""
        return [int(records.detach()[..., column].max()) for column in self.counted]

    def placed(
        self, inputs: Float[Tensor, "batch step column"], substeps: int
    ) -> tuple[Float[Tensor, "batch step column"], Tensor | float]:
        """Evenly shared samples with whole clicks in each step, as `spread_counts` gives them."""
        if self.are_diffusive or substeps == 1:
            return inputs, 0.0
        counts = inputs[..., self.counted].unflatten(1, (-1, substeps)).sum(2).round()
        inputs = inputs.clone()
        inputs[..., self.counted], placements = spread_counts(counts, substeps)
        return inputs, placements

    def log_density(
        self,
        innovations: Float[Tensor, "batch period column"],
        strengths: Float[Tensor, "#batch #period channel"],
    ) -> Float[Tensor, "batch period"]:
        """Of the samples whose probability no solver gives. `strengths` are ∫γ dt."""
        return log_density(innovations[..., self.diffusive], strengths[..., self.diffusive])


def detections(system: System, period: float) -> list[Detection]:
    """One for each monitored channel, and then one for each discrete measurement."""
    columns: list[Detection] = []
    for k in system.monitored:
        channel = system.rows[k]
        rate = channel.typical_rate() / len(channel.phasors)
        if kind_of(channel) is Counting:
            bright = float(channel.efficiency.detach().mean()) * norm_bound(channel.operator) ** 2
            dark = float(channel.dark_rate.detach().mean())
            columns.append(Counting((rate * bright + dark) * period))
        else:
            columns.append(Homodyne(rate, period))
    measurements = [m for m in system.operations if isinstance(m, Measurement)]
    return columns + [Discrete(measurement.reported) for measurement in measurements]
