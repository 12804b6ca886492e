"""What all trainable policies share: their scales, their output stage and their clip."""

from typing import Any, ClassVar

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from dbctrl.controllers.laws import AffineController, LinearLaw
from dbctrl.controllers.typical import averaged
from dbctrl.detection.kinds import Columns, detections
from dbctrl.errors import InputError
from dbctrl.loop.controller import Controller
from dbctrl.loop.plant import Plant
from dbctrl.model.convert import is_hermitian
from dbctrl.model.operators import norm_bound
from dbctrl.solvers.choice import usable_solver

_LANCZOS_ABOVE = 128  # levels


def half_ranges(operators: Tensor) -> Tensor:
    """The spectral norm of each operator, once a Hermitian one is centred on zero."""
    if operators.shape[-1] > _LANCZOS_ABOVE and len(operators):
        each = [operators[k].detach() for k in range(len(operators))]
        if all(is_hermitian(operator, 1e-14) for operator in each):
            halves = torch.tensor([*map(_half_range, each)], dtype=torch.float64)
            return halves.to(operators.device)
    operators = operators.detach().to_dense()
    values = torch.linalg.eigvalsh(operators + operators.mH) / 2
    skew = torch.linalg.matrix_norm(operators - operators.mH, 2) / 2
    halves = (values[:, -1] - values[:, 0]) / 2 + skew
    return halves


def _half_range(operator: Complex[Tensor, "d d"]) -> float:
    """Of a large Hermitian operator, from the extremes of 60 steps of Lanczos's method."""
    generator = torch.Generator().manual_seed(0)
    basis = torch.randn(len(operator), 1, generator=generator).to(operator.device, operator.dtype)
    basis = basis / basis.norm()
    for _ in range(60):
        image = operator @ basis[:, -1:]
        size = image.norm()
        for _ in range(2):  # twice is enough to orthogonalise
            image = image - basis @ (basis.mH @ image)
        if image.norm() <= 1e-10 * size:
            break
        basis = torch.cat([basis, image / image.norm()], 1)
    values = torch.linalg.eigvalsh(basis.mH @ (operator @ basis))
    return float(values[-1] - values[0]) / 2


def natural_scales(plant: Plant) -> tuple[Tensor, Tensor, Tensor]:
    """Sizes that make a policy's numbers of order 1 in any units.

    Returns the typical size of each record's samples, and for each control a typical
    steady amplitude and a typical answer to one standard deviation of a sample.
    """
    system = plant.system
    hamiltonian, operators, rates = averaged(system, plant)
    strength = float((rates * half_ranges(operators).square()).sum())  # Σ γ‖C‖²
    if system.record_width > len(system.monitored):  # a measurement acts once a period
        strength += 1 / plant.period
    motion = strength + float(half_ranges(hamiltonian[None])[0]) or 1 / plant.period
    sizes = half_ranges(system.controls)
    acts, sizes = (sizes > 0).tolist(), torch.where(sizes > 0, sizes, 1)
    ceiling = torch.minimum(plant.limits.to(sizes) / 2, 0.5 / plant.period / sizes)
    ceiling = torch.where(ceiling > 0, ceiling, 1)
    steady = torch.minimum(motion / 2 / sizes, ceiling)
    gain = torch.minimum((max(strength, motion / 100) / plant.period) ** 0.5 / 4 / sizes, ceiling)
    # A control of the measurement is an angle, or comes with a limit that says how large it is.
    others = torch.tensor([not turns for turns in acts])
    halves = (plant.limits / 2).nan_to_num(posinf=1.0).to(sizes)
    for channel in system.rows:  # a local oscillator is of use where it can cancel the signal
        for j in (
            system.control_index(u) for place, u in channel.controls if place == "displacement"
        ):
            halves[j] = min(float(plant.limits[j]) / 2, norm_bound(channel.operator))
    halves = torch.where(halves > 0, halves, 1)
    noisy = bool(Columns.of(system).diffusive)  # one sample then says little
    others = others.to(sizes.device, torch.bool)
    steady, gain = torch.where(others, halves, steady), torch.where(others, halves / 4**noisy, gain)
    scales = [column.scale for column in detections(system, plant.period)]
    for column in Columns.of(system).diffusive:
        if system.rows[k := system.monitored[column]].varies:
            scales[column] = float(rates[k] * plant.period) ** 0.5 or 1.0
    return steady.new_tensor(scales), steady, gain


class Policy(Controller):
    """A trainable controller for a plant.

    Its output stage is u = centre + clip(steady_scale × o₀ + kick_scale × Σ_k x_k o_k), where x
    is the newest sample as `encode` gives it and the o are the outputs of `head`. So every policy
    contains all linear laws, and can start as one.

    Attributes:
        kind: its name in configs and files.
        settings: the constructor's arguments but the plant.
        channels: the columns of a record.
        inputs: the width of an encoded sample.
        fused: whether compiled kernels may be used; turn it off to trace the policy.
    """

    kind: ClassVar[str]
    sample_scale: Tensor
    steady_scale: Tensor
    kick_scale: Tensor
    limits: Tensor
    centres: Tensor
    head: nn.Linear

    def __init__(self, plant: Plant, **settings: Any) -> None:
        super().__init__()
        if not len(plant.system.controls):
            raise InputError("the task has no controls for a policy to drive; add at least one")
        self.plant, self.settings = plant, settings
        self._fused = True
        self.controls = plant.system.controls.detach()
        self.detections = detections(plant.system, plant.period)
        self.channels, self.inputs = len(self.detections), sum(d.width for d in self.detections)
        self.register_buffer("centres", plant.centres.float(), persistent=False)
        self.centred = not plant.centres.any()
        names = ("sample_scale", "steady_scale", "kick_scale", "limits")
        for name, value in zip(names, (*natural_scales(plant), plant.limits), strict=True):
            self.register_buffer(name, value.to("cpu", torch.float32))

    @property
    def fused(self) -> bool:
        return self._fused and usable_solver("kraus") == "kraus"

    @fused.setter
    def fused(self, allowed: bool) -> None:
        self._fused = allowed

    def _make_head(self, features: int, inputs: int | None = None) -> nn.Linear:
        head = nn.Linear(
            features, (1 + (self.inputs if inputs is None else inputs)) * len(self.controls)
        )
        with torch.no_grad():  # a quiet start: large random amplitudes would scramble the state
            head.weight.mul_(0.1)
            head.bias.mul_(0.1)
        return head

    def _check(self, samples: Tensor, memory: Tensor) -> None:
        if samples.ndim != 3 or samples.shape[2] != self.channels:
            raise InputError(
                f"samples have shape {list(samples.shape)}; "
                f"pass [batch, period, channel] with {self.channels} channels"
            )
        if memory.shape != (len(samples), self.memory_size):
            raise InputError(
                f"memory has shape {list(memory.shape)}; pass policy.initial_state({len(samples)}) "
                "or the memory that the last call returned"
            )

    @property
    def input_scale(self) -> Float[Tensor, " input"]:
        """The scale of the sample that each input stands for."""
        widths = torch.tensor([detection.width for detection in self.detections], dtype=torch.long)
        return self.sample_scale.repeat_interleave(widths)

    def _scaled(self, samples: Tensor) -> Tensor:
        return samples.to(self.sample_scale.dtype) / self.sample_scale

    def encode(self, samples: Float[Tensor, "*leading column"]) -> Float[Tensor, "*leading input"]:
        """Samples as the network sees them: in units of their typical size, or one-hot."""
        scaled = self._scaled(samples)
        if self.inputs == self.channels:
            return scaled
        columns = zip(self.detections, scaled.unbind(-1), strict=True)
        return torch.cat([detection.encode(column) for detection, column in columns], -1)

    def _unclipped(self, features: Tensor, x: Tensor) -> Tensor:
        """The amplitudes' distances from their centres."""
        outputs = self.head(features).unflatten(-1, (-1, len(self.controls)))
        response = (outputs[..., 1:, :] * x.unsqueeze(-1)).sum(-2)
        amplitudes: Tensor = self.steady_scale * outputs[..., 0, :] + self.kick_scale * response
        return amplitudes

    def _clip(self, amplitudes: Tensor) -> Tensor:
        return self._shifted(amplitudes.clamp(-self.limits, self.limits))

    def _shifted(self, amplitudes: Tensor) -> Tensor:
        return amplitudes if self.centred else amplitudes + self.centres

    def _scaled_law(self, law: LinearLaw | AffineController) -> Tensor:
        """The outputs o, [1 + input, control], that run `law`."""
        parts = (
            law.coefficients(self.plant) if isinstance(law, LinearLaw) else (law.bias, law.gains)
        )
        bias, gains = (part.to(self.limits) for part in parts)
        gains = gains * self.sample_scale[:, None] / self.kick_scale
        rows = [
            d.decoding().to(g)[:, None] * g for d, g in zip(self.detections, gains, strict=True)
        ]
        return torch.cat([((bias - self.centres) / self.steady_scale)[None], *rows])

    @torch.no_grad()
    def start_from(self, law: LinearLaw | AffineController) -> None:
        """Set the weights so that the policy acts exactly as `law`."""
        outputs = self._scaled_law(law).flatten()
        self.head.weight.zero_()
        self.head.bias.zero_()
        self.head.bias[: len(outputs)] = outputs
