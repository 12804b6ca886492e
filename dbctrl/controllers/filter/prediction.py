"""The mean state at the end of the delay, from the state at its start and the pending amplitudes.

A Hermitian matrix is held as its coordinates Re ρ + Im ρ, row by row. They are an orthonormal
basis, so ⟨O⟩ is a dot product and a map on states is a real matrix.

There are two ways across the delay. A `Predictor` tabulates such maps, and then costs much the same
for any delay. A large filter, or one that `needs_steps`, runs the solver with nothing read instead.
"""

import functools
import itertools
import math
from collections.abc import Iterator

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from dbctrl.controllers.policy import half_ranges
from dbctrl.controllers.typical import Typical
from dbctrl.model.control import Control
from dbctrl.model.measurement import Gate, Measurement, Operation
from dbctrl.model.operators import dagger, trace
from dbctrl.model.span import without_rounding
from dbctrl.model.system import System
from dbctrl.model.timing import Evolution, Stop

_SEGMENT_DECAY = 0.1  # Σ γ‖C‖² × the length of a segment, where more segments are affordable
_SEGMENT_BUDGET = 256  # segments × d³: about a third of the network's own cost
_NEGLIGIBLE = 1e-9
LARGEST_TABLE = 48  # levels; a map has d⁴ entries


def needs_steps(system: System, period: float) -> bool:
    """Whether a table could not follow a period's stages.

    It holds an evolution that is followed by the same gates and measurements in every period.
    """
    stages = [stage for stage in system.stages(period) if not isinstance(stage, Stop)]
    waits = any(isinstance(stage, Evolution) for stage in stages[1:])
    return any(waits or step.controls or step.periods is not None for step in system.operations)


def to_coordinates(matrices: Complex[Tensor, "*batch d d"]) -> Float[Tensor, "*batch entry"]:
    return (matrices.real + matrices.imag).flatten(-2)


def to_matrices(coordinates: Float[Tensor, "*batch entry"]) -> Complex[Tensor, "*batch d d"]:
    square = coordinates.unflatten(-1, (math.isqrt(coordinates.shape[-1]), -1))
    return torch.complex(square + square.mT, square - square.mT) / 2


def coordinate_operators(d: int) -> Complex[Tensor, "entry d d"]:
    """The sparse stack whose means are a state's coordinates."""
    entries = torch.arange(d * d)
    rows, columns = entries // d, entries % d
    places = torch.stack(
        [entries.repeat(2), torch.cat([rows, columns]), torch.cat([columns, rows])]
    )
    values = torch.tensor([0.5 + 0.5j, 0.5 - 0.5j], dtype=torch.complex128).repeat_interleave(d * d)
    return torch.sparse_coo_tensor(places, values, (d * d, d, d), check_invariants=False).coalesce()


def drift(
    hamiltonian: Complex[Tensor, "d d"], jumps: Complex[Tensor, "jump d d"]
) -> Complex[Tensor, "d d"]:
    """K, of the master equation dρ/dt = Kρ + ρK† + Σ JρJ†."""
    return -1j * hamiltonian.to_dense() - (dagger(jumps) @ jumps).sum(0) / 2


def velocity(
    k: Complex[Tensor, "d d"], jumps: Complex[Tensor, "jump d d"], rho: Complex[Tensor, "d d"]
) -> Complex[Tensor, "d d"]:
    """That dρ/dt. With K† and J† it is the same for an observable."""
    half = k @ rho
    return half + dagger(half) + (jumps @ rho @ dagger(jumps)).sum(0)


def _superoperator(
    left: Complex[Tensor, "term d d"], right: Complex[Tensor, "term d d"]
) -> Float[Tensor, "entry entry"]:
    """The map ρ → Σ left ρ right† on coordinates. It must keep ρ Hermitian."""
    entries = torch.einsum("nik,njl->ijkl", left, right.conj())
    return (entries.real + entries.imag.mT).flatten(2).flatten(0, 1)


def _liouvillian(
    hamiltonian: Complex[Tensor, "d d"], jumps: Complex[Tensor, "jump d d"]
) -> Float[Tensor, "entry entry"]:
    """ρ → −i[H, ρ] + Σ 𝓓[J]ρ."""
    k = drift(hamiltonian, jumps)[None]
    identity = torch.eye(len(hamiltonian)).to(k)[None]
    return _superoperator(torch.cat([k, identity, jumps]), torch.cat([identity, k, jumps]))


def control_generators(system: System, period: float) -> Complex[Tensor, "control d d"]:
    """What each control turns the state about. A gate counts as if it were spread over a period."""
    generators = system.controls.to_dense().clone()
    for gate in system.operations:
        for operator, angle in gate.terms if isinstance(gate, Gate) else ():
            if isinstance(angle, Control):
                generators[system.control_index(angle)] += operator / period
    return generators


def typical_kraus(operation: Operation) -> Complex[Tensor, "n d d"]:
    """With a measurement's controls at the middle of their ranges, and a gate's at 0."""
    if isinstance(operation, Measurement):
        middles = [sum(u.range or ()) / 2 for u in operation.controls]
        kraus = operation.kraus([torch.tensor([u], dtype=torch.float64) for u in middles])[0]
        return kraus.diag_embed() if kraus.ndim == 2 else kraus
    assert isinstance(operation, Gate)
    if operation.unitary is not None:
        return operation.unitary[None]
    fixed = (g * u for g, u in operation.terms if not isinstance(u, Control))
    return torch.linalg.matrix_exp(-1j * sum(fixed, 0 * operation.operators[0]))[None]


def _segments(
    system: System, jumps: Tensor, period: float, delay: int, finest: bool
) -> tuple[list[int], list[float]]:
    """The `edges` and `spans` of a `Predictor`. An empty last segment leaves the probes no work."""
    if not delay:
        return [0], [0.0]
    if system.operations:
        return [*range(delay + 1), delay], [float(k) for k in range(-1, delay + 1)]
    decay = float(half_ranges(jumps).square().sum()) * period * delay
    count = min(math.ceil(decay / _SEGMENT_DECAY), _SEGMENT_BUDGET // system.dimension**3, delay)
    count = delay if finest else max(count, 1)
    edges = [delay * index // count for index in range(count + 1)] + [delay] * finest
    return edges, [0.0, *((a + b) / 2 for a, b in itertools.pairwise(edges))]


class Predictor:
    """Splits the delay into segments, each of them the exact product of its periods' unitaries.

    The dissipation acts between the middles of neighbouring segments, in the frame of H₀ (Strang's
    splitting). That is exact with no dissipation, with no control, and where the two commute;
    otherwise the error is of the order of the dissipation times the control's angle in a segment.

    Gates and measurements that act in every period end it with their mean map, and each period is
    then a segment. Channels that are steered or depend on time have their `typical` values.

    Attributes:
        terms: H₀, the drives and the controls' generators, [term, d, d].
        edges: where the segments begin and end, in periods from the start of the delay.
        spans: where the stretches of dissipation before the segments do.
        dissipation: the map of each of those, less the identity, [segment, d², d²].
    """

    def __init__(
        self, system: System, typical: Typical, period: float, delay: int, slots: int, finest: bool
    ) -> None:
        d, self.period, self.slots = system.dimension, period, slots
        terms = torch.cat(
            [system.hamiltonian[None], system.drives, control_generators(system, period)]
        )
        self.terms = without_rounding(terms - trace(terms)[:, None, None] * torch.eye(d) / d)
        self.edges, self.spans = _segments(system, typical.jumps, period, delay, finest)
        self.dissipation = torch.zeros(0, d * d, d * d, dtype=torch.float64)
        self._last: Tensor | None = None
        if delay:
            *stretches, self._last = self._stretches(system, typical)
            changes = torch.stack(stretches) - torch.eye(d * d)
            self.dissipation = torch.where(changes.abs() > _NEGLIGIBLE, changes, 0)

    def _stretches(self, system: System, typical: Typical) -> Iterator[Tensor]:
        """Each one's map, with H₀'s own motion undone on both sides of the edge within it."""
        steady = typical.hamiltonian.to_dense() * self.period
        generator = _liouvillian(steady, typical.jumps * self.period**0.5)
        ending = identity = torch.eye(len(generator), dtype=torch.float64)
        for kraus in (typical_kraus(o) for o in system.operations if o.periods is None):
            ending = _superoperator(kraus, kraus) @ ending

        @functools.cache
        def stretch(before: float, after: float) -> Tensor:
            if not before + after:
                return identity
            undone = [torch.linalg.matrix_exp(1j * t * steady)[None] for t in (before, after)]
            result: Tensor = torch.linalg.matrix_exp(generator * (before + after))
            if steady.any():
                first, last = (_superoperator(u, u) for u in undone)
                result = last @ result @ first
            return ending @ result if system.operations else result

        ends = [*self.spans[1:], self.edges[-1]]
        for begin, edge, end in zip(self.spans, self.edges, ends, strict=True):
            yield stretch(edge - max(begin, 0), end - edge)

    def probes(self, operators: Complex[Tensor, "row d d"]) -> Float[Tensor, "row entry"]:
        """Rows that read ⟨O⟩ off a result. They carry the last stretch of dissipation, for free."""
        rows = to_coordinates(operators)
        return rows if self._last is None else rows @ self._last

    def completed(self, result: Float[Tensor, "batch entry"]) -> Complex[Tensor, "batch d d"]:
        """The state itself, with that last stretch."""
        return to_matrices(result if self._last is None else result @ self._last.to(result).T)

    def shares(self, elapsed: Float[Tensor, "..."]) -> Float[Tensor, "... segment"]:
        """How much of each stretch lies after time 0, if the delay ends `elapsed` periods after."""
        spans = elapsed.new_tensor(self.spans)
        after = elapsed[..., None] + (spans[1:] - self.edges[-1])
        return (after / (spans[1:] - spans[:-1])).clamp(0, 1)

    def unitaries(
        self, coefficients: Float[Tensor, "batch slot generator"]
    ) -> Complex[Tensor, "batch slot d d"]:
        """`coefficients` are those of the drives and controls in each slot."""
        weights = torch.nn.functional.pad(coefficients, (1, 0), value=1.0)
        terms = self.terms.to(weights.device, weights.dtype.to_complex())
        exponents = torch.tensordot(weights * (-1j * self.period / self.slots), terms, 1)
        return torch.linalg.matrix_exp(exponents) if exponents.numel() else exponents

    def __call__(
        self,
        state: Float[Tensor, "batch entry"],
        unitaries: Complex[Tensor, "batch slot d d"],
        elapsed: int,
    ) -> Float[Tensor, "batch entry"]:
        """With the `unitaries` of each slot of the delay."""
        shares = self.shares(state.new_tensor(elapsed))
        first = (self.edges[-1] - elapsed) * self.slots
        for segment, (begin, end) in enumerate(itertools.pairwise(self.edges)):
            rho = to_matrices(
                state + shares[segment] * state @ self.dissipation[segment].T.to(state)
            )
            within = unitaries[:, max(begin * self.slots, first) : end * self.slots]
            for unitary in within.unbind(1):
                rho = unitary @ rho @ dagger(unitary)
            state = to_coordinates(rho)
        return state
