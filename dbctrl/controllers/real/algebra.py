"""Complex matrices in real arithmetic and without branches, as ONNX and fixed point need them.

A complex matrix A is held as [[Re A, −Im A], [Im A, Re A]], so that products carry over and the
adjoint is the transpose. A ket is such a matrix of one complex column.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from dbctrl.model.states import weighted

_ORDER, _SERIES_ANGLE = 7, 0.5  # the series for U is then good to 1e-7
_UNLIMITED_ANGLE = 16.0  # assumed for a control that has no limit
_ACCURACY, _HIGHEST_DEGREE = 1e-7, 32  # of a function's polynomial


def embedded(matrix: Tensor, imaginary: Tensor | None = None) -> Tensor:
    """Of a complex matrix, or of its two parts."""
    if imaginary is None:
        matrix = matrix.detach().to(torch.complex128)
        matrix, imaginary = matrix.real, matrix.imag
    return torch.cat([torch.cat([matrix, -imaginary], -1), torch.cat([imaginary, matrix], -1)], -2)


def conjugated(operator: Tensor, rho: Tensor | None) -> Tensor:
    """A ρ A†, or with no ρ, A A†."""
    return (operator if rho is None else operator @ rho) @ operator.transpose(-1, -2)


def is_ket(state: Tensor) -> bool:
    return bool(state.shape[-1] != state.shape[-2])


def transformed(operator: Tensor, state: Tensor) -> Tensor:
    return operator @ state if is_ket(state) else conjugated(operator, state)


def weight(state: Tensor) -> Tensor:
    """The trace, or a ket's squared norm, [batch, 1, 1]."""
    entries = state.square() if is_ket(state) else state * torch.eye(state.shape[-1]).to(state)
    return entries.sum((1, 2), keepdim=True) / 2


def normalised(state: Tensor) -> Tensor:
    if is_ket(state):
        return state / weight(state).sqrt()
    state = state + state.transpose(1, 2)
    return state / weight(state)


class Exponential(nn.Module):
    """exp(−i(X₀ + Σ c_j X_j) + extra) by scaling and squaring.

    It holds for |c_j| up to `largest`, and for an embedded `extra` of norm up to `spare`.
    """

    identity: Tensor
    terms: Tensor

    def __init__(self, terms: Tensor, largest: Tensor, spare: float = 0.0) -> None:
        super().__init__()
        sizes = torch.linalg.matrix_norm(terms.detach(), 2)
        parts = torch.cat([sizes[:1] + spare, sizes[1:] * largest])
        angle = float(parts.nan_to_num(0, _UNLIMITED_ANGLE).sum())
        self.squarings, self.is_identity = (
            math.ceil(math.log2(max(angle / _SERIES_ANGLE, 1))),
            not angle,
        )
        # Each squaring doubles the error, and one more order makes up for four of them.
        self.order = _ORDER + math.ceil(self.squarings / 4)
        self.register_buffer("identity", torch.eye(2 * terms.shape[1], dtype=torch.float64))
        self.register_buffer("terms", embedded(terms * (-1j / 2**self.squarings)))

    def forward(
        self, coefficients: Tensor, extra: Tensor | None = None, share: Tensor | None = None
    ) -> Tensor:
        """`share` [batch, 1], of at most 1, multiplies all but `extra`."""
        exponent = self.terms[0] + weighted(coefficients, self.terms[1:])
        exponent = exponent if share is None else exponent * share[..., None]
        if extra is not None:
            exponent = exponent + extra / 2**self.squarings
        unitary = self.identity + exponent / self.order
        for order in range(self.order - 1, 0, -1):
            unitary = self.identity + exponent @ unitary / order
        for _ in range(self.squarings):
            unitary = unitary @ unitary
        return unitary


def matrix_function(
    function: Callable[[np.ndarray], np.ndarray], largest: float | None
) -> Callable[[Tensor], Tensor]:
    """f(X) for a symmetric X with eigenvalues in [0, `largest`], as a Chebyshev series.

    With no bound it is exact, but cannot be traced, which suits a constant X.
    """

    def exact(x: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(x)
        images = torch.from_numpy(function(values.clamp(min=0).numpy()))
        result: Tensor = (vectors * images[..., None, :]) @ vectors.mT
        return result

    if largest is None:
        return exact
    top = largest or 1.0
    series = np.polynomial.Chebyshev.interpolate(function, _HIGHEST_DEGREE, (0, top))
    first, *rest = series.trim(_ACCURACY).coef.tolist()

    def clenshaw(x: Tensor) -> Tensor:
        identity = torch.eye(x.shape[-1]).to(x)
        doubled, last, before = x * (4 / top) - 2 * identity, 0 * x, 0 * x
        for coefficient in reversed(rest):
            last, before = coefficient * identity + doubled @ last - before, last
        result: Tensor = first * identity + doubled @ last / 2 - before
        return result

    return clenshaw
