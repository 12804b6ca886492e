"""One period of the split step on a given sample, in real arithmetic and without branches.

A complex matrix A is held as [[Re A, −Im A], [Im A, Re A]], so that products carry over and the
adjoint is the transpose. A ket is such a matrix of one complex column. The constant matrices are
those of `solvers.splitting`.
"""

import math

import torch
from torch import Tensor, nn

from dbctrl.controllers.filter import QuantumFilter
from dbctrl.detection.homodyne import DiagonalMap, RouchonMap
from dbctrl.detection.unmonitored import UnmonitoredMap
from dbctrl.model.states import weighted
from dbctrl.solvers.splitting import Splitting

_ORDER, _SERIES_ANGLE = 7, 0.5  # the series for U is then good to 1e-7
_UNLIMITED_ANGLE = 8.0  # assumed for a control that has no limit


def embedded(matrix: Tensor, imaginary: Tensor | None = None) -> Tensor:
    """Of a complex matrix, or of its two parts."""
    if imaginary is None:
        matrix = matrix.detach().to(torch.complex128)
        matrix, imaginary = matrix.real, matrix.imag
    return torch.cat([torch.cat([matrix, -imaginary], -1), torch.cat([imaginary, matrix], -1)], -2)


def conjugated(operator: Tensor, rho: Tensor | None) -> Tensor:
    """A ρ A†, or with no ρ, A A†."""
    return (operator if rho is None else operator @ rho) @ operator.transpose(-1, -2)


def _transformed(operator: Tensor, state: Tensor, ket: bool) -> Tensor:
    return operator @ state if ket else conjugated(operator, state)


def _full(matrix: Tensor) -> Tensor:
    """The one trajectory's matrix, which `splitting` may give as a diagonal."""
    return (matrix[0].diag_embed() if matrix.ndim == 2 else matrix[0]).to(torch.complex128)


class Exponential(nn.Module):
    """exp(−i(X₀ + Σ c_j X_j)) by scaling and squaring, for |c_j| up to `largest`."""

    identity: Tensor
    terms: Tensor

    def __init__(self, terms: Tensor, largest: Tensor) -> None:
        super().__init__()
        sizes = torch.linalg.matrix_norm(terms.detach(), 2)
        angle = float(sizes[0] + (sizes[1:] * largest).nan_to_num(0, _UNLIMITED_ANGLE).sum())
        self.squarings = math.ceil(math.log2(max(angle / _SERIES_ANGLE, 1)))
        self.register_buffer("identity", torch.eye(2 * terms.shape[1], dtype=torch.float64))
        self.register_buffer("terms", embedded(terms * (-1j / 2**self.squarings)))

    def forward(self, coefficients: Tensor) -> Tensor:
        exponent = self.terms[0] + weighted(coefficients, self.terms[1:])
        unitary = self.identity + exponent / _ORDER
        for order in range(_ORDER - 1, 0, -1):
            unitary = self.identity + exponent @ unitary / order
        for _ in range(self.squarings):
            unitary = unitary @ unitary
        return unitary


class _Diagonal(nn.Module):
    slopes: Tensor
    decay: Tensor
    dephasing: Tensor

    def __init__(self, source: DiagonalMap, ket: bool) -> None:
        super().__init__()
        values, self.ket, self.records = source.values.repeat(1, 2), ket, source.records
        self.register_buffer("slopes", source.roots[0, :, None] * values[: source.records])
        self.register_buffer("decay", source.detected @ values.square())
        self.register_buffer("dephasing", source.dephasing[0].repeat(2, 2))

    def forward(self, state: Tensor, increments: Tensor) -> Tensor:
        if not self.records:
            return state * self.dephasing
        exponents = increments @ self.slopes - self.decay
        factors = (exponents - exponents.amax(1, keepdim=True)).exp()
        state = factors[:, :, None] * state
        return state if self.ket else state * factors[:, None, :] * self.dephasing


class _Rouchon(nn.Module):
    operators: Tensor
    constant: Tensor
    damping: Tensor

    def __init__(self, source: RouchonMap, ket: bool) -> None:
        super().__init__()
        operators, self.ket = source.channels.operators, ket
        constant = torch.eye(operators.shape[-1]) - weighted(source.detected, source.squares) / 2
        self.register_buffer("operators", embedded(source.roots[0, :, None, None] * operators))
        self.register_buffer("constant", embedded(constant))
        self.register_buffer("damping", embedded(_full(source.channels.damping())))

    def forward(self, state: Tensor, increments: Tensor) -> Tensor:
        s = weighted(increments, self.operators)
        operator = self.damping @ (self.constant + s + s @ s / 2) @ self.damping
        return _transformed(operator, state, self.ket)


class _Unmonitored(nn.Module):
    kraus: Tensor

    def __init__(self, source: UnmonitoredMap) -> None:
        super().__init__()
        jumps = source.losses[0, :, None, None].sqrt() * source.operators @ _full(source.saturation)
        self.register_buffer("kraus", embedded(torch.cat([_full(source.no_jump)[None], jumps])))

    def forward(self, state: Tensor, increments: Tensor) -> Tensor:
        return conjugated(self.kraus, state[:, None]).sum(1)


class RealStep(nn.Module):
    """The filter's update. `largest` bounds the coefficient of each drive and control."""

    def __init__(self, source: QuantumFilter, largest: Tensor) -> None:
        super().__init__()
        model, self.ket = source.solver(torch.float64, fused=False).model, source.ket
        source.system.require_diffusive("the export of a filter")
        self.substeps, splitting = model.substeps, Splitting(model, model.channels)
        terms = torch.cat([model.hamiltonian, model.generators]) * (model.step / 2)
        self.propagator, self.maps = Exponential(terms, largest), nn.ModuleList()
        if isinstance(splitting.homodyne, DiagonalMap):
            self.maps.append(_Diagonal(splitting.homodyne, self.ket))
        elif isinstance(splitting.homodyne, RouchonMap):
            self.maps.append(_Rouchon(splitting.homodyne, self.ket))
        if splitting.unmonitored:
            self.maps.append(_Unmonitored(splitting.unmonitored))

    def forward(
        self, state: Tensor, coefficients: Tensor, sample: Tensor, period: Tensor
    ) -> Tensor:
        """`coefficients` is [batch, slot, generator], with one slot or one for each substep."""
        unitaries, increments = self.propagator(coefficients).unbind(1), sample / self.substeps
        for substep in range(self.substeps):
            unitary = unitaries[substep % len(unitaries)]
            state = _transformed(unitary, state, self.ket)
            for part in self.maps:
                state = part(state, increments)
            state = self._normalised(_transformed(unitary, state, self.ket))
        return state

    def _normalised(self, state: Tensor) -> Tensor:
        if self.ket:
            return state / (state.square().sum((1, 2), keepdim=True) / 2).sqrt()
        state = state + state.transpose(1, 2)
        return state / ((state * self.propagator.identity).sum((1, 2), keepdim=True) / 2)
