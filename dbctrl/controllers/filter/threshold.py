"""Stopping once the filter's cost is below a threshold, as a sequential test does."""

from collections.abc import Callable

import torch
from torch import Tensor

from dbctrl.controllers.filter.controller import FilterController
from dbctrl.controllers.filter.prediction import to_coordinates, to_matrices
from dbctrl.controllers.filter.quantum import QuantumFilter, Steer, steered
from dbctrl.controllers.filter.steering import Steering
from dbctrl.model.operators import dagger
from dbctrl.solvers.base import Solver

_SLOPE = 0.5  # a command reaches the end of its range at three times the threshold
_LINEAR = 0.01  # of a rule's caution: a slope this small is answered in proportion


def ramp(excess: Tensor, threshold: float, one: Tensor | float = 1.0) -> Tensor:
    """From the cost above its floor to a command between −1 and 1, which stops above 0."""
    return _SLOPE * (one - excess / threshold)


def _stop_columns(tracker: QuantumFilter) -> list[int]:
    return [tracker.system.control_index(stop.controls[0]) for stop in tracker.system.stops]


def with_stop(rule: Steering, excess: Tensor, threshold: float) -> Steering:
    """The rule, with the `ramp` in the operator `excess` as each stop's slope."""
    tracker, (gain, caution, *_) = rule.filter, rule.tuning[0].tolist()
    operators, reach = to_matrices(rule.coordinates.double()), rule.scales[2].double().clone()
    one, plant = torch.eye(tracker.levels), tracker.plant
    for j in _stop_columns(tracker):
        unit = _LINEAR * caution / float(plant.centres[j].abs() + plant.limits[j])
        command = plant.centres[j] * one + plant.limits[j] * ramp(excess, threshold, one)
        operators[1 + j], reach[j] = -unit * command, caution / (gain * unit)
    stopping = Steering(tracker, operators, reach, rule.tuning)
    stopping.scales[3, _stop_columns(tracker)] = 0  # no push
    return stopping


class Threshold(FilterController):
    """Follows a rule, and stops if the mean state that this leads to costs less than `threshold`.

    Args:
        tracker: the filter.
        rule: steering on that filter, or constant amplitudes.
        excess: from density matrices of the whole system to their cost above the floor.
    """

    constant: Tensor

    def __init__(
        self,
        tracker: QuantumFilter,
        rule: Steering | Tensor,
        excess: Callable[[Tensor], Tensor],
        threshold: float,
    ) -> None:
        super().__init__()
        self.filter, self.excess, self.threshold, plant = tracker, excess, threshold, tracker.plant
        self.controls, self.channels = plant.system.controls.detach(), plant.system.record_width
        self.memory_size = sum(tracker.sizes)
        self.rule = rule if isinstance(rule, Steering) else None
        self.register_buffer("limits", plant.limits)
        self.register_buffer("constant", plant.centres if isinstance(rule, Steering) else rule)

    def steering(self) -> Steer:
        tracker, law, columns = (
            self.filter,
            self.rule and self.rule.law(),
            _stop_columns(self.filter),
        )
        centres, limits = tracker.plant.centres[columns].to(self.limits), self.limits[columns]

        def steer(state: Tensor, inputs: Tensor, count: Tensor) -> Tensor:
            amplitudes = self.constant.expand(len(state), -1)
            amplitudes = steered(law, state, inputs, count) if law else amplitudes
            now = to_coordinates(tracker.predictor.completed(state))
            rho = to_matrices(
                tracker.mean_after(now, amplitudes[:, None], int(count[0]), self.fused)
            )
            basis, amplitudes = tracker.basis.to(rho), amplitudes.clone()
            excess = self.excess(rho if tracker.is_whole else basis @ rho @ dagger(basis)).real
            commands = ramp(excess, self.threshold).clamp(min=-1)[:, None]
            amplitudes[:, columns] = (centres + limits * commands).to(amplitudes)
            return amplitudes

        return steer

    def compiled_loop(self, solver: Solver, limits: Tensor) -> None:
        return None
