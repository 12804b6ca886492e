"""The result of a simulation or a replay."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from dbctrl.solvers.noise import Noise


class Carry(NamedTuple):
    """All that the loop takes from one period into the next."""

    state: Tensor
    memory: Any = None  # the controller's
    pending: Tensor | None = None  # the delay line, oldest first: [batch, delay + 1, record]
    detected: Tensor | None = None  # the last outputs of the two low passes
    applied: Tensor | None = None
    drawn: Tensor | None = None  # the log-probability of the clicks and outcomes of earlier runs
    stop_times: Tensor | None = None  # infinite for the trajectories that still run


class Bookmark(NamedTuple):
    """Where a run stopped, for `simulate` to go on from."""

    carry: Carry
    periods: int
    period: float
    substeps: int
    noise: Noise | None
    start_time: float = 0.0  # of the first run


class Marginal(NamedTuple):
    """One parameter's posterior: `weights` [trajectory, time, value] on a grid of `values`."""

    values: Tensor
    weights: Tensor

    @property
    def mean(self) -> Tensor:
        return self.weights @ self.values

    @property
    def deviation(self) -> Tensor:
        return (self.weights * (self.values - self.mean[..., None]).square()).sum(-1).sqrt()


@dataclass(frozen=True, eq=False)
class Run:
    """A batch of trajectories. Every tensor is differentiable.

    With clicks or outcomes, the gradient of a mean over trajectories is unbiased if it is linear in
    these tensors (in |ψ⟩⟨ψ|, for kets). Pass any other function of the state as an observable.

    Attributes:
        times: the saved times, [time]; without `save_at`, the start and the end are among them.
        expect: [trajectory, time, observable]; complex if an observable is not Hermitian.
        records: [trajectory, period, column]: the increment y_k or the count of each channel with
            η > 0, and then the outcome of each `Measurement`. None with `save_records=False`.
        amplitudes: as applied, [trajectory, period, control].
        final_state: [trajectory, d] or [trajectory, d, d].
        states: with `save_states=True`, [trajectory, time, d] or [trajectory, time, d, d].
        log_likelihood: from `replay`, that of each trajectory's record, [trajectory].
        predicted: from `replay`, the mean of each sample given the earlier ones, like `records`.
        path: what computed it: "compiled loop", "compiled step", "plain" or "torchsde".
        substeps: the integration steps in a period, as given or as "auto" chose them.
        stop_times: with a `Stop`, when each trajectory ended, [trajectory]; infinite if it did not.
        posterior: from `Fit.replay` with `save_states=True`, for each spread that was followed:
            its grid of `values`, and `weights`, `mean` and `deviation` [trajectory, time, …].

    Example:
        >>> X, Z = dbctrl.pauli("X"), dbctrl.pauli("Z")
        >>> system = dbctrl.System(X, [dbctrl.Channel(Z)])
        >>> run = dbctrl.simulate(system, [1, 0], 1.0, 0.1, trajectories=3, observables=[Z])
        >>> run.expect.shape, run.records.shape
        (torch.Size([3, 11, 1]), torch.Size([3, 10, 1]))
    """

    times: Tensor
    expect: Tensor
    records: Tensor
    amplitudes: Tensor
    final_state: Tensor
    states: Tensor | None = None
    log_likelihood: Tensor | None = None
    path: str | None = None
    predicted: Tensor | None = None
    substeps: int = 1
    stop_times: Tensor | None = None
    posterior: Mapping[str, Marginal] = field(default_factory=dict, repr=False)
    # The log-probability of earlier runs' draws, then of each period's, [trajectory, 1 + period].
    _draws: Tensor | None = field(default=None, repr=False)
    # Where stops are only watched: the means at each, [trajectory, period × stop, observable].
    _at_stops: Tensor | None = field(default=None, repr=False)
    _values: Mapping[str, Tensor] = field(default_factory=dict, repr=False)  # of a task's spreads
    _pathwise: "Run | None" = field(default=None, repr=False)  # without the likelihood ratios
    _bookmark: Bookmark | None = field(default=None, repr=False)
