"""A Hamiltonian whose terms may be complex, as real coefficients of Hermitian operators.

With O = P + iQ (P, Q Hermitian) and c = x + iy, a term is c O = (xP − yQ) + i(yP + xQ). The first
parts are the drives. The second parts must cancel in the sum, at every time.
"""

from collections.abc import Sequence

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from dbctrl.errors import InputError
from dbctrl.model.convert import (
    TOLERANCE,
    as_operator,
    hermitian_part,
    is_hermitian,
    largest_entry,
)
from dbctrl.model.held import stack_operators
from dbctrl.model.terms import Terms

_ROUNDING = 1e-14


class Hamiltonian(nn.Module):
    """H₀(t) = constant + Σ coefficients(t) × drives."""

    def __init__(self, terms: Terms) -> None:
        super().__init__()
        self.terms = terms
        # A zero that needs a gradient may stand for any operator.
        self._skew = [
            index
            for index, operator in enumerate(terms.operators)
            if not is_hermitian(operator)
            or (operator.requires_grad and not largest_entry(operator))
        ]
        if not self._skew:
            as_operator(terms.constant, "hamiltonian", hermitian=True, keep_sparse=True)
        if not terms.coefficients:
            return
        try:
            with torch.no_grad():
                weights = terms.weights([0.0])
        except (ValueError, ArithmeticError, LookupError):
            return  # the run may start at another time, and is checked there
        self._require_hermitian(weights, [0.0])

    @property
    def constant(self) -> Complex[Tensor, "d d"]:
        return hermitian_part(self.terms.constant)

    @property
    def drives(self) -> Complex[Tensor, "drive d d"]:
        operators = self.terms.operators
        operators += [-1j * operators[index] for index in self._skew]
        return hermitian_part(stack_operators(operators, self.terms.dimension, self.terms.device))

    def coefficients(self, times: Sequence[float]) -> Float[Tensor, "#batch time drive"]:
        weights = self.terms.weights(times)
        self._require_hermitian(weights.detach(), times)
        return torch.cat([weights.real, -weights.imag[..., self._skew]], 2)

    def _require_hermitian(
        self, weights: Complex[Tensor, "#batch time term"], times: Sequence[float]
    ) -> None:
        if not self._skew and not weights.imag.any():
            return
        operators = [operator.detach() for operator in self.terms.operators]
        operators.append(self.terms.constant.detach())
        parts = [hermitian_part(factor * o) for factor in (1, -1j) for o in operators]
        gram = _gram(stack_operators(parts, self.terms.dimension, self.terms.device))
        weights = nn.functional.pad(weights, (0, 1), value=1.0)
        skew = torch.cat([weights.imag, weights.real], 2)
        gaps = ((skew @ gram) * skew).sum(2).clamp(min=0).sqrt()
        norms = gram.diagonal().view(2, -1).sum(0).sqrt()
        # The constant part sets no scale: a weak drive may lack its conjugate too. Nor does a
        # single time, at which a coefficient may be no more than rounding error.
        allowed = TOLERANCE * (weights[..., :-1].abs() @ norms[:-1]).max()
        allowed += _ROUNDING * norms[:-1].sum() * (len(times) == 1)
        allowed += gram[-1, -1].sqrt() * is_hermitian(operators[-1])
        if (gaps > allowed).any():
            trajectory, index = (gaps > allowed).nonzero()[0].tolist()
            values = ", ".join(
                f"{value:g}" for value in weights[trajectory, index, :-1].tolist()[:6]
            )
            raise InputError(
                f"hamiltonian is not Hermitian at t={times[index]:g}, where "
                + ("a coefficient of the hamiltonian is" if len(norms) == 2 else "its terms have")
                + f" {values}; give each term [A, f] its conjugate [A†, f*], or use real "
                "coefficients of Hermitian operators"
            )


def _gram(operators: Complex[Tensor, "n d d"]) -> Float[Tensor, "n n"]:
    """Re Tr(A†B) for each pair."""
    if operators.is_sparse:
        which, rows, columns = operators.indices()
        used, places = (rows * operators.shape[1] + columns).unique(return_inverse=True)
        entries = operators.values().new_zeros(len(operators), len(used))
        entries[which, places] = operators.values()
    else:
        entries = operators.flatten(1)
    return (entries.conj() @ entries.T).real
