"""The quantum filter on records as a detector stored them."""

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import cast

import torch
from jaxtyping import Float
from torch import Tensor, nn

from dbctrl.detection.kinds import Columns, kind_of
from dbctrl.detection.response import Detector
from dbctrl.errors import InputError
from dbctrl.inference.experiment import Experiment
from dbctrl.loop.replay import replay
from dbctrl.loop.run import Run
from dbctrl.loop.substeps.choice import Obeyed
from dbctrl.model.convert import as_count
from dbctrl.model.system import System
from dbctrl.model.terms import shallow_copy
from dbctrl.model.types import Operators
from dbctrl.records.matching import ON_TIME

FAINT = 1e-20  # an efficiency at which a channel keeps its column, but tells nothing


def homodyne_columns(system: System) -> list[int]:
    return Columns.of(system).diffusive


def unwatched(system: System) -> System:
    """The system as it evolves while its homodyne samples are not known."""
    other = shallow_copy(system)
    other.channels = nn.ModuleList(
        channel.transformed(lambda operator: operator, FAINT)
        if (channel.efficiency > 0).any() and kind_of(channel).is_gaussian
        else channel
        for channel in system._channels
    )
    return other


@dataclass(frozen=True, eq=False)
class Filter:
    """`replay` behind a detector, whose first `order` samples the likelihood takes as given."""

    system: System
    detector: Detector | None
    substeps: int = 1
    solver: str = "kraus"

    @property
    def order(self) -> int:
        return 0 if self.detector is None else self.detector.order

    def increments(self, data: Experiment) -> Float[Tensor, "shot period column"]:
        """The whitened record, with zeros where the detector's past is not known."""
        detector = self.detector
        if detector is None:
            return data.stored
        detector.require_period(data.dt, "the records' dt")
        if data.periods <= self.order:
            raise InputError(
                f"the records have {data.periods} samples, but the detector remembers "
                f"{self.order}; take longer records"
            )
        increments = detector.whiten(data.stored, detector.initial_past(data.shots))[0]
        if detector.initial is not None:
            return increments
        known = torch.ones(data.periods, detector.channels, dtype=torch.bool)
        known[: self.order, homodyne_columns(self.system)] = False
        return increments * known

    def _waited(self, data: Experiment) -> tuple[Tensor | Run, float | None]:
        """What the first sample finds, after the state has evolved unseen; and the clock then."""
        if not data.wait:
            return data.starts, None
        unseen, periods = self.system.transformed(efficiency=0), data.wait / data.dt
        count = math.ceil(periods - ON_TIME)
        is_whole = abs(count - periods) <= ON_TIME
        own = [data.starts, *([] if data.earlier is None else [data.earlier])]
        # Only a run of all the shots can be continued, which keeps the count of a schedule.
        rows = data.shots if self.system.operations else max(map(len, own))
        run = replay(
            unseen,
            data.starts,
            data.stored.new_zeros(rows, count, unseen.record_width),
            data.dt if is_whole else data.wait / count,
            amplitudes=data.earlier,
            substeps=Obeyed(self.substeps),
            save_every=count,
            solver=self.solver,
            progress=False,
        )
        return (run, None) if self.system.operations else (run.final_state, data.wait)

    def log_likelihood(self, data: Experiment) -> Float[Tensor, ""]:
        """Of all the shots."""
        return cast(Tensor, self.run(data).log_likelihood).sum()

    def run(
        self,
        data: Experiment,
        observables: Operators = (),
        save_every: int = 1,
        save_states: bool = False,
        progress: bool | None = False,
    ) -> Run:
        """Its log-likelihood is that of the stored numbers: less log |det gain| a sample."""
        increments, order = self.increments(data), self.order
        save_every = as_count(save_every, "save_every")
        aligned = min(-(-order // save_every) * save_every, data.periods)
        blind = order and self.detector is not None and self.detector.initial is None
        edges, runs = sorted({0, order, aligned, data.periods}), list[Run]()
        state, clock = self._waited(data)
        for start, stop in itertools.pairwise(edges):
            run = replay(
                unwatched(self.system) if blind and not start else self.system,
                runs[-1] if runs else state,
                increments[:, start:stop],
                data.dt,
                observables,
                amplitudes=None if data.amplitudes is None else data.amplitudes[:, start:stop],
                substeps=Obeyed(self.substeps),
                save_every=save_every,
                save_states=save_states,
                start_time=clock,
                solver=self.solver,
                progress=progress,
            )
            runs.append(run)
        if self.detector is None:
            return runs[0]
        sampled: Tensor | int = data.periods
        if (stops := runs[-1].stop_times) is not None:
            sampled = ((stops - data.wait) / data.dt - ON_TIME).ceil().clamp(order, data.periods)
        jacobian = (sampled - order) * torch.linalg.slogdet(self.detector.gain)[1]
        parts = [cast(Tensor, run.log_likelihood) for run in runs[bool(order) :]]
        likelihood = torch.stack(parts).sum(0) - jacobian
        # Each piece saves its two ends: the start is the last one's end, which may be off the grid.
        kept = [
            slice(bool(start), -1 if stop % save_every and stop < data.periods else None)
            for start, stop in itertools.pairwise(edges)
        ]

        def saved(name: str, axis: int = 1) -> Tensor:
            parts = (getattr(run, name).movedim(axis, 0) for run in runs)
            return torch.cat([p[rows] for p, rows in zip(parts, kept, strict=True)]).movedim(
                0, axis
            )

        def joined(name: str) -> Tensor:
            return torch.cat([getattr(run, name) for run in runs], 1)

        return dataclasses.replace(
            runs[-1],
            times=saved("times", 0),
            expect=saved("expect"),
            states=saved("states") if save_states else None,
            records=increments,
            predicted=joined("predicted"),
            amplitudes=joined("amplitudes"),
            log_likelihood=likelihood,
        )
