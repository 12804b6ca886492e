"""Linear algebra over sets of operators: spans, shared eigenbases, invariant subspaces."""

import numpy as np
import torch
from torch import Tensor

from dbctrl.model.convert import is_hermitian, largest_entry
from dbctrl.model.operators import dagger, trace

_NEGLIGIBLE = 1e-10


def _traceless(operators: Tensor) -> Tensor:
    d = operators.shape[-1]
    identity = torch.eye(d, dtype=operators.dtype, device=operators.device)
    return operators - trace(operators)[..., None, None] * identity / d


def express(operators: Tensor, controls: Tensor) -> tuple[Tensor, Tensor]:
    """Write Hermitian operators [..., d, d] as Σ u_j G_j + remainder, up to the identity.

    Returns the least-squares amplitudes [..., control] and the remainder [..., d, d].
    """
    operators, controls = _traceless(operators), _traceless(controls.to(operators.dtype))
    rows = torch.view_as_real(controls.flatten(-2)).flatten(-2)
    wanted = torch.view_as_real(operators.flatten(-2)).flatten(-2)
    amplitudes = wanted @ torch.linalg.pinv(rows, rtol=_NEGLIGIBLE)
    return amplitudes, operators - torch.tensordot(amplitudes.to(controls.dtype), controls, 1)


def without_rounding(operators: Tensor, tolerance: float = 1e-14) -> Tensor:
    """Zero the entries that a change of basis left as rounding error, so kernels can skip them."""
    if operators.requires_grad or not operators.numel():
        return operators
    size = operators.abs()
    return torch.where(size > tolerance * size.amax((-2, -1), keepdim=True), operators, 0)


def is_diagonal(operators: Tensor, tolerance: float = 0.0) -> bool:
    if operators.is_sparse:
        where = operators.coalesce().indices()
        return bool((where[-1] == where[-2]).all())
    outside = operators - operators.diagonal(dim1=-2, dim2=-1).diag_embed()
    return largest_entry(outside) <= tolerance * largest_entry(operators)


def shared_eigenbasis(operators: Tensor) -> Tensor | None:
    """A unitary V with V†CV diagonal for all C in [n, d, d], if they are Hermitian and commute."""
    sizes = operators.detach().abs().amax((-2, -1), keepdim=True).clamp(min=1e-300)
    operators = operators.detach() / sizes
    if not is_hermitian(operators, _NEGLIGIBLE):
        return None
    # Incommensurate weights keep apart the eigenspaces that any of the operators tells apart.
    weights = torch.arange(1, len(operators) + 1, dtype=torch.float64, device=sizes.device).cos()
    basis: Tensor = torch.linalg.eigh((weights[:, None, None] * operators).sum(0)).eigenvectors
    return basis if is_diagonal(dagger(basis) @ operators @ basis, _NEGLIGIBLE) else None


def reachable_subspace(operators: Tensor, state: Tensor) -> Tensor:
    """Orthonormal columns [d, r] spanning all that `operators` and adjoints make of `state`."""
    operators = operators / operators.abs().amax((-2, -1), keepdim=True).clamp(min=1e-300)
    operators = torch.cat([operators, dagger(operators)])
    columns, rank = state.reshape(len(state), -1), 0
    while True:
        vectors, sizes, _ = torch.linalg.svd(columns, full_matrices=False)
        basis: Tensor = vectors[:, sizes > 1e-12 * sizes[0]]
        if basis.shape[1] in (rank, len(state)):
            return basis
        rank, columns = basis.shape[1], torch.cat([basis, *(operators @ basis)], 1)


def level_blocks(linked: np.ndarray) -> list[np.ndarray]:
    """The sets of levels that a pattern [d, d] joins."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    count, labels = connected_components(linked, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]
