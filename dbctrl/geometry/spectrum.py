"""A shifted Hamiltonian's ground space, and the exponentials that ground-state feedback needs."""

from functools import cached_property

import numpy as np
import torch
from jaxtyping import Inexact
from torch import Tensor

from dbctrl.errors import InputError
from dbctrl.geometry.inputs import as_reals, normalised
from dbctrl.model.convert import as_operator
from dbctrl.model.operators import norm_bound
from dbctrl.model.types import ArrayLike, Kets, RealLike, Reals

_ALWAYS_DENSE = 128
_DIAGONALISED = 1024  # above this dimension the ground space comes from a sparse solver
_DENSE_LIMIT = 4096
_DEGENERATE = 1e-9  # levels this close, relative to ‖H‖, count as one


class Spectrum:
    """H + shift, with its lowest level at or above zero. All kets are rows, [..., d]."""

    def __init__(self, hamiltonian: ArrayLike, shift: RealLike | None) -> None:
        self.matrix = as_operator(hamiltonian, "hamiltonian", hermitian=True, keep_sparse=True)
        small = len(self.matrix) <= _ALWAYS_DENSE
        if small or self.matrix.requires_grad:
            self.matrix = self.matrix.to_dense()
        elif not self.matrix.is_sparse and self.matrix.count_nonzero() < self.matrix.numel() / 20:
            self.matrix = self.matrix.to_sparse()
        self.dimension, self.size = len(self.matrix), norm_bound(self.matrix)
        self.ground = self._ground_space()
        # The Rayleigh quotient carries the gradient of E₀, and its mean is safe under degeneracy.
        self.lowest = (self.ground.conj() * self._times(self.ground)).real.sum(-1).mean()
        self.shift = (-self.lowest).clamp(min=0) if shift is None else as_reals(shift, "shift")
        if self.shift.ndim:
            raise InputError(f"shift has shape {list(self.shift.shape)}; pass one number")
        lowest, added = float(self.lowest.detach()), float(self.shift.detach())
        if lowest + added < -_DEGENERATE * self.size:
            raise InputError(
                f"with shift={added:g} the lowest energy is {lowest + added:.6g}, but the flow "
                f"seeks the energy nearest zero; use a shift of at least {-lowest:.10g}, or None"
            )

    @cached_property
    def eigensystem(self) -> tuple[Tensor, Tensor]:
        """The unshifted levels [d], and the eigenvectors as columns. Neither has a gradient."""
        if self.dimension > _DENSE_LIMIT:
            raise InputError(
                f"hamiltonian has dimension {self.dimension}, too large to diagonalise (at most "
                f"{_DENSE_LIMIT}); use ground_state_flow with method='integrated'"
            )
        dense = self.matrix.detach().to_dense()
        levels, vectors = torch.linalg.eigh(dense if dense.imag.any() else dense.real)
        return levels, vectors.to(dense.dtype)

    def _ground_space(self) -> Tensor:
        if self.dimension <= _DIAGONALISED or self.matrix.requires_grad:
            levels, vectors = self.eigensystem
        else:
            levels, vectors = self._lowest_levels()
        inside = levels <= levels.min() + _DEGENERATE * self.size
        basis: Tensor = torch.linalg.qr(vectors[:, inside])[0]
        if self.matrix.requires_grad:  # first-order perturbation theory: zero, but for its gradient
            others, gaps = vectors[:, ~inside], levels[~inside, None] - levels.min()
            change = self.matrix - self.matrix.detach()
            basis = basis - others @ (others.mH @ (change @ basis) / gaps)
        return basis.T

    def _lowest_levels(self) -> tuple[Tensor, Tensor]:
        from scipy.sparse import coo_array
        from scipy.sparse.linalg import eigsh

        entries = self.matrix.detach().cpu().to_sparse().coalesce()
        values = entries.values() if entries.values().imag.any() else entries.values().real
        matrix = coo_array((values.numpy(), entries.indices().numpy()), entries.shape).tocsr()
        start = np.random.default_rng(0).normal(size=self.dimension)
        for count in (6, 24, 96):
            levels, vectors = eigsh(matrix, count, which="SA", v0=start)
            if np.ptp(levels) > _DEGENERATE * self.size:  # the whole ground space is among them
                device = self.matrix.device
                return torch.tensor(levels).to(device), torch.tensor(vectors + 0j).to(device)
        return self.eigensystem

    def _times(self, kets: Kets) -> Kets:
        if not self.matrix.is_sparse:
            return kets @ self.matrix.T
        # For a few kets, gathering is many times as fast as torch's sparse product.
        rows, columns = self.matrix.indices()
        products = self.matrix.values() * kets.index_select(-1, columns)
        return torch.zeros_like(kets).index_add(-1, rows, products)

    def apply(self, kets: Kets) -> Kets:
        """(H + shift) ψ."""
        return self._times(kets) + self.shift * kets

    def top(self) -> float:
        """An upper bound on the highest shifted level (Gershgorin's)."""
        entries = self.matrix.detach().to_sparse().coalesce()
        (rows, columns), values = entries.indices(), entries.values()
        reach = values.real.where(rows == columns, values.abs())
        highest = reach.new_zeros(self.dimension).index_add(0, rows, reach).max()
        return float(highest + self.shift.detach())

    def excited(self, kets: Kets) -> Kets:
        """The part of each ket outside the ground space."""
        return kets - kets @ self.ground.mH @ self.ground

    def exponential(self, linear: Inexact[Tensor, "..."], quadratic: Reals, kets: Kets) -> Kets:
        """exp(aH + bH²) ψ, normalised, for the shifted H and coefficients a, b [...]."""
        levels, vectors = self.eigensystem
        energies, weights = levels + self.shift, kets @ vectors.conj()
        exponents = linear[..., None] * energies + quadratic[..., None] * energies**2 + 0j
        if self.matrix.requires_grad:  # eigenvectors have no gradient where levels coincide
            identity = torch.eye(self.dimension, dtype=kets.dtype, device=kets.device)
            h = self.matrix + self.shift * identity
            largest = exponents.real.detach().amax(-1)[..., None, None]
            generator = linear[..., None, None] * h + quadratic[..., None, None] * (h @ h)
            propagator = torch.matrix_exp((generator - largest * identity).contiguous())
            return normalised((propagator @ kets[..., None])[..., 0])
        # The largest amplitude is scaled to 1, so that neither overflow nor underflow is possible.
        largest = (exponents.real + weights.abs().log()).detach().amax(-1, keepdim=True)
        factors = torch.complex((exponents.real - largest).clamp(max=700), exponents.imag).exp()
        return normalised((factors * weights) @ vectors.T)
