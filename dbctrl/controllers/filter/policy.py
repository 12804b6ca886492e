"""A network on top of the differentiable quantum filter."""

import math
from collections.abc import Sequence
from typing import cast

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from dbctrl.controllers.filter.controller import FilterController
from dbctrl.controllers.filter.features import MOST_FEATURES, relevant_operators
from dbctrl.controllers.filter.law import NO_RULE, FilterLaw
from dbctrl.controllers.filter.learning import LearningFilter, learned_sizes, learning_obstacle
from dbctrl.controllers.filter.prediction import drift, to_coordinates, to_matrices, velocity
from dbctrl.controllers.filter.quantum import QuantumFilter, Steer
from dbctrl.controllers.filter.steering import Steering, lowest_projector
from dbctrl.controllers.hooks import is_altered
from dbctrl.controllers.laws import AffineController, LinearLaw
from dbctrl.controllers.policy import Policy
from dbctrl.errors import InputError
from dbctrl.loop.plant import Plant
from dbctrl.model.convert import as_count
from dbctrl.model.operators import dagger

_LARGEST_FEATURE = 8.0
_KNOTS = 16
_PHASE_WEIGHT = 0.3


class FilterPolicy(Policy, FilterController):
    """A steering rule on the filter's prediction, and a perceptron that corrects it (`FilterLaw`).

    It has no rule until it starts from one. Where the goal is one state that stays put with no
    control, the correction is zero in that state, so that learning cannot spoil the fixed point.

    Args:
        plant: the task.
        hidden: the units in each of the perceptron's two layers.
        features: the expectations that it reads; by default all that matter, up to 128.
        substeps: the filter's steps in a period; by default as many as accuracy needs.
        version: 1 for the model of format-1 files, which has no rule and reads every entry of ρ.
        averaged: whether it predicts with the mean of what depends on time. Files that do not say
            took time 0, and are known by their naming both `features` and `substeps`.
        stepped: whether it crosses the delay by the solver's steps. Such files did not.
        values: how many values of each spread its filter weighs; 1 keeps them at their centres.
            By default, from format 3 on, as many as the posterior needs.
    """

    kind = "filter"
    basis: Tensor  # [full dimension, d, (Re, Im)]; `features`, `rule` and `rest` are written in it
    features: Tensor  # [feature, d²]
    rule: Tensor  # [1 + 2 × control, d²], `rule_scales` and `tuning`: those of a `Steering`
    rule_scales: Tensor
    tuning: Tensor
    rest: Tensor  # [feature]: their values in the goal
    anchored: Tensor  # 1 if the correction vanishes there, else 0
    phases: Tensor  # [control]: 1 for one that is given as the angle of a point

    def __init__(
        self,
        plant: Plant,
        hidden: int = 32,
        features: int | None = None,
        substeps: int | None = None,
        version: int = 2,
        averaged: bool | None = None,
        stepped: bool | None = None,
        values: int | Sequence[int] | None = None,
    ) -> None:
        hidden = as_count(hidden, "policy.hidden")
        super().__init__(plant, hidden=hidden)
        if version not in (1, 2):
            raise InputError(f"policy.version={version!r} is unknown; use 1 or 2")
        self.version, first = version, version == 1
        substeps = (
            1 if first else None if substeps is None else as_count(substeps, "policy.substeps")
        )
        is_new = not first and None in (features, substeps)
        averaged = is_new if averaged is None else averaged
        stepped = False if stepped is None and not is_new else stepped
        if values is None and is_new and not learning_obstacle(plant):
            values = learned_sizes(plant)
        if values is None or values == 1:
            self.filter = QuantumFilter(plant, substeps, first, averaged, stepped)
        else:
            self.settings["values"] = sizes = learned_sizes(plant, values)
            self.filter = LearningFilter(plant, sizes, substeps, averages=averaged, stepped=stepped)
        self.memory_size, controls = sum(self.filter.sizes), len(self.controls)
        parts = self._first_features() if first else self._features(features)
        parts["rule"] = torch.zeros(1 + 2 * controls, self.filter.levels**2)
        parts |= {"rule_scales": torch.zeros(2, controls), "tuning": torch.tensor([NO_RULE])}
        for name, value in parts.items():
            self.register_buffer(name, value.float().contiguous(), name == "basis" or not first)
        count = len(self.features)
        self.settings |= (
            {"version": 1} if first else {"features": count, "substeps": self.filter.substeps}
        )
        if averaged and plant.system.time_dependent:
            self.settings["averaged"] = True
        if self.filter.ahead:
            self.settings["stepped"] = True
        count += self.filter.extras
        self._probes: Tensor | None = None
        self.register_load_state_dict_post_hook(_forget_probes)
        self.body = nn.Sequential(
            nn.Linear(count, hidden), nn.Tanh(), nn.Linear(hidden, hidden), nn.Tanh()
        )
        self.head = self._make_head(hidden)
        self.direct = nn.Linear(count, controls, bias=False)
        self.gate = None if first else nn.Linear(hidden, controls)  # scales the rule
        self.schedule = None
        if plant.deadline is not None and not first:
            self.schedule = nn.Parameter(0.5 * torch.randn(_KNOTS, hidden + controls))
        self._silence()
        self._prepare_phases()

    def _prepare_phases(self) -> None:
        """A phase starts as the angle of a random linear function of the state's change."""
        places = self.plant.system.control_places
        phases = torch.tensor([place == {"phase"} for place in places]) & (self.limits >= math.pi)
        phases &= self.centres == 0
        self.register_buffer("phases", phases.float(), persistent=bool(phases.any()))
        self.cosines = None
        if phases.any():
            self.cosines = nn.Parameter(_PHASE_WEIGHT * torch.randn_like(self.direct.weight))
            self.direct.weight.data[phases] = _PHASE_WEIGHT * torch.randn_like(self.cosines)[phases]

    def _first_features(self) -> dict[str, Tensor]:
        """Re ρ_ij + Im ρ_ij in the subspace's own basis, scaled to order 1."""
        basis, d = self.filter.space.basis, self.filter.levels
        basis = torch.eye(d, dtype=torch.complex128) if basis is None else basis
        return {
            "basis": torch.view_as_real(basis.resolve_conj()),
            "features": d * torch.eye(d * d),
            "rest": torch.zeros(d * d),
            "anchored": torch.zeros(()),
        }

    def _features(self, count: int | None) -> dict[str, Tensor]:
        tracker, linear = self.filter, getattr(self.plant, "cost", None) is None
        cost = getattr(self.plant, "cost_operator", None) if linear else None
        costs = tracker.system.controls[:0] if cost is None else tracker.inside(cost)[None]
        most = MOST_FEATURES if count is None else as_count(count, "policy.features")
        features = relevant_operators(tracker.system, tracker.typical, costs, most)
        features = features * min(len(features) ** 0.5, _LARGEST_FEATURE)
        features = pad(features, (0, 0, 0, (count or max(len(features), 1)) - len(features)))
        goal = self._resting_goal(costs)
        return {
            # Another machine may pick another basis, so the weights carry their own.
            "basis": torch.view_as_real(tracker.basis.resolve_conj()),
            "features": features,
            "rest": torch.zeros(len(features)) if goal is None else features @ goal,
            "anchored": torch.tensor(goal is not None),
        }

    def _resting_goal(self, costs: Tensor) -> Tensor | None:
        """The coordinates of the one state of least cost, if it stays put with no control."""
        system = self.filter.system
        if not len(costs) or system.time_dependent or getattr(self.plant, "vary", None):
            return None
        if self.plant.deadline is not None or not (self.centred and system.diffusive):
            return None
        goal, jumps = lowest_projector(costs[0]), self.filter.typical.jumps
        k = drift(self.filter.typical.hamiltonian, jumps)
        rests = velocity(k, jumps, goal).abs().max() <= 1e-10 * k.abs().max()
        return to_coordinates(goal) if rests and goal.trace().real < 1.5 else None

    @torch.no_grad()
    def _silence(self) -> None:
        self.direct.weight.zero_()
        if self.schedule is not None:
            self.schedule[:, -len(self.limits) :] = 0
        for weight in self.gate.parameters() if self.gate else ():
            weight.zero_()

    def _overlap(self) -> Tensor:
        """Takes kets from the stored basis to the filter's."""
        return dagger(self.filter.basis) @ torch.view_as_complex(self.basis.double().cpu())

    def _probe_rows(self) -> Tensor:
        """The rows that read the features, and then the rule's numbers, off a prediction."""
        if self._probes is None or self._probes.dtype != self.basis.dtype:
            overlap, stored = self._overlap(), torch.cat([self.features, self.rule]).double().cpu()
            operators = overlap @ to_matrices(stored) @ dagger(overlap)
            rows = self.filter.predictor.probes(operators).to(self.basis.dtype)
            features, rule = rows.tensor_split([len(self.features)])
            extras = torch.eye(self.filter.extras).to(rows)
            self._probes = torch.cat(
                [torch.block_diag(features, extras), pad(rule, (0, len(extras)))]
            )
        return self._probes.to(self.basis.device)

    def law(self) -> FilterLaw:
        probes, count, controls = self._probe_rows(), self.direct.in_features, len(self.limits)
        first, second = (cast(nn.Linear, self.body[place]) for place in (0, 2))
        head, direct = self.head, self.direct
        readout = torch.cat(
            [torch.cat([first.weight, direct.weight]) @ probes[:count], probes[count:]]
        )
        biases = pad(first.bias, (0, 1 + 3 * controls))
        outputs: Tensor = head.bias
        if self.anchored:
            unused = 0 * outputs  # DDP wants a gradient for every weight
            resting = linear(self.rest, first.weight, first.bias).tanh()
            outputs = unused - head.weight @ linear(resting, second.weight, second.bias).tanh()
            offsets = linear(self.rest, direct.weight)
            biases = biases - pad(offsets, (len(first.bias), 1 + 2 * controls))
        if self.cosines is not None:
            rows = (len(first.bias) + controls + 1, controls)  # around those of the slopes
            cosines = (self.phases * self.kick_scale)[:, None] * self.cosines @ probes[:count]
            readout = readout + pad(cosines, (0, 0, *rows))
            start = self.filter.coordinates(self.filter.start)[0].to(readout)
            start = pad(start, (0, self.filter.extras))
            centred = pad(self.phases, rows) + pad(self.phases, (len(first.bias), 1 + 2 * controls))
            biases = biases - centred * (readout @ start)
        if not self.centred:
            outputs = outputs + self._centring()
        if self.gate is None:
            weight, outputs = pad(head.weight, (0, 0, 0, controls)), pad(outputs, (0, controls))
        else:
            weight = torch.cat([head.weight, self.gate.weight])
            outputs = torch.cat([outputs, self.gate.bias])
        ends = (self.centres - self.limits, self.centres + self.limits)
        scales = [self.steady_scale, self.kick_scale, *self.rule_scales, *ends, self.phases]
        network = (self._by_period(biases), second.weight, second.bias, weight, outputs)
        return FilterLaw(
            readout,
            *network,
            self.limits.new_ones(self.inputs) if self._encodes else self.sample_scale,
            torch.stack(scales),
            self.tuning,
        )

    def steering(self) -> FilterLaw | Steer:
        return self._through_layers if is_altered(*self.children()) else self.law()

    def _through_layers(self, state: Tensor, inputs: Tensor, count: Tensor) -> Tensor:
        """The law, with each layer called as a module, so that its hooks run."""
        features = state @ self._probe_rows()[: self.direct.in_features].T
        size, controls = self.settings["hidden"], len(self.limits)
        shifts = self._by_period(state.new_zeros(size + 1 + 3 * controls))
        rows = count.clamp(max=len(shifts) - 1).long()
        with self.body[0].register_forward_hook(
            lambda _, given, made: made + shifts[rows, :size], prepend=True
        ):
            hidden = self.body(features)
        heads = [layer for layer in (self.head, self.gate) if layer is not None]
        outputs = torch.cat([layer(hidden) - layer.bias for layer in heads], 1)
        change = self.direct(features) - linear(features, self.direct.weight)
        law = self.law()  # only now, since a hook may set a layer's weight
        outputs = law.head_bias + pad(outputs, (0, controls * (self.gate is None)))
        return law(state, inputs, law.biases[rows] + pad(change, (size, 1 + 2 * controls)), outputs)

    def _centring(self) -> Tensor:
        """The outputs that take each control from its idle value, the rule's, to its centre."""
        idle = torch.zeros_like(self.limits).clamp(
            self.centres - self.limits, self.centres + self.limits
        )
        return pad((self.centres - idle) / self.steady_scale, (0, self.inputs * len(idle)))

    def _by_period(self, biases: Tensor) -> Tensor:
        """Before a deadline, the first layer's biases are interpolated between learned knots.

        The knots are closest at the start, where the state changes fastest.
        """
        if self.schedule is None:
            return biases[None]
        counts = torch.arange(self.plant.deadline or 1).to(biases)
        places = counts.minimum((_KNOTS - 1) * (counts / len(counts)).sqrt())
        shares = (1 - (places[:, None] - torch.arange(_KNOTS).to(biases)).abs()).clamp(min=0)
        return biases + pad(shares @ self.schedule, (0, 1 + 2 * len(self.limits)))

    @property
    def _encodes(self) -> bool:
        return self.inputs != self.channels

    def encode(self, samples: Tensor) -> Tensor:
        """The law scales its inputs itself, so that a compiled loop can hand it raw samples."""
        return super().encode(samples) if self._encodes else samples

    def forward(
        self, samples: Tensor, memory: Tensor, *, applied: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        self._check(samples, memory)
        return FilterController.forward(self, samples, memory, applied=applied)

    @torch.no_grad()
    def cancel(self, gains: Float[Tensor, "control parameter"]) -> None:
        """Add these amplitudes for each standard deviation of the posterior's mean."""
        self.direct.weight[:, len(self.features) :][:, : gains.shape[1]] = (
            gains / self.kick_scale[:, None]
        )

    @torch.no_grad()
    def start_from(self, law: "LinearLaw | AffineController | Steering | FilterPolicy") -> None:
        """Set the weights so that the policy acts exactly as `law`, with no correction yet."""
        if isinstance(law, FilterPolicy):  # a baseline, whose layers have no say
            own = self.state_dict()
            kept = ("rule", "rule_scales", "tuning", "head.bias", "direct.weight", "phases")
            self.start_from(
                AffineController(
                    self.centres,
                    self.centres.new_zeros(self.channels, len(self.centres)),
                    self.controls,
                )
            )
            for name, value in law.state_dict().items():
                if name in kept and name in own and own[name].shape == value.shape:
                    own[name].copy_(value)
            return
        self._silence()
        self._probes = None
        self.phases.zero_()
        if not isinstance(law, Steering):
            super().start_from(law)
            self.tuning.copy_(torch.tensor([NO_RULE]))
            self.anchored.zero_()
            return
        if self.version == 1:
            raise InputError("a filter policy of version 1 has no rule; leave policy.version out")
        self.head.weight.zero_()
        self.head.bias.copy_(-self._centring())
        overlap = dagger(torch.view_as_complex(self.basis.double().cpu())) @ law.filter.basis
        self.rule.copy_(
            to_coordinates(overlap @ to_matrices(law.coordinates.double()) @ dagger(overlap))
        )
        self.rule_scales.copy_(law.scales[2:4])
        self.tuning.copy_(law.tuning)
        self.tuning[:, -1] *= self.sample_scale[:1].sum()  # the policy's inputs are scaled
        self.anchored.fill_(bool(self.rest.any()))


def _forget_probes(policy: FilterPolicy, keys: tuple[list[str], list[str]]) -> None:
    policy._probes = None
