"""A logical qubit, and how well a run has kept it.

One run of the code entangled with an untouched reference qubit stands for every logical state:
λ_P = ⟨σ_Pᵀ ⊗ P⟩, and the average fidelity is F = ½ + (λ_X + λ_Y + λ_Z)/6.
"""

from collections.abc import Mapping, Sequence
from typing import cast

import torch
from jaxtyping import Complex
from torch import Tensor

from dbctrl.errors import InputError, warn
from dbctrl.model.convert import as_ket, as_operator, hermitian_part
from dbctrl.model.operators import commutator, pauli
from dbctrl.model.types import ArrayLike

_OVERLAP = 0.05  # beyond which the orthonormal words are noticeably other states
_PARALLEL = 1 - 1e-6


def with_reference(operator: Tensor) -> Tensor:
    """1 ⊗ O: the reference qubit is the leftmost factor."""
    d = operator.shape[-1]
    rows = (torch.nn.functional.pad(operator.to_dense(), sides) for sides in ((0, d), (d, 0)))
    return torch.cat([*rows], -2)


def orthonormal_words(given: Sequence[ArrayLike], d: int) -> Complex[Tensor, "2 d"]:
    """The orthonormal pair nearest to the given one (Löwdin's)."""
    if not isinstance(given, Sequence | Tensor) or len(given) != 2:
        raise InputError("code needs two words; give the kets of the logical 0 and 1")
    words = torch.stack([as_ket(word, f"code[{k}]", d) for k, word in enumerate(given)])
    if (overlap := float((words[0].conj() @ words[1]).abs())) > _PARALLEL:
        raise InputError("the two words of the code are not independent; give two different states")
    if overlap > _OVERLAP:
        warn(f"the words of the code overlap by {overlap:.2g}, and are made orthonormal")
    left, _, right = torch.linalg.svd(words, full_matrices=False)
    return cast(Tensor, left @ right) if overlap > 1e-14 else words


def logical_operators(given: Mapping[str, ArrayLike] | None, words: Tensor) -> dict[str, Tensor]:
    """X and Z, by default the code's own, which are 0 outside it."""
    if given is None:
        return {name: words.T @ pauli(name).to(words) @ words.conj() for name in "XZ"}
    if not isinstance(given, Mapping) or set(given) != set("XZ"):
        raise InputError("logical needs the two operators X and Z; give both, or leave it out")
    d = words.shape[1]
    found = {name: as_operator(given[name], f"logical.{name}", d, True) for name in "XZ"}
    for name, operator in found.items():
        inside = words.conj() @ operator @ words.T
        if not (fresh := float((inside * pauli(name).mT).sum().real) / 2) > 0.5:
            raise InputError(
                f"logical.{name} reads the code's own {name} as {fresh:.2g}, where 1 is ideal; "
                "check its sign, and the order of the words"
            )
    return found


def logical_paulis(
    given: Mapping[str, ArrayLike] | None, words: Tensor
) -> Complex[Tensor, "3 d d"]:
    x, z = logical_operators(given, words).values()
    return torch.stack([x, hermitian_part(0.5j * commutator(x, z)), z])


def correlations(paulis: Complex[Tensor, "3 d d"]) -> Complex[Tensor, "3 both both"]:
    """The operators whose means are λ_X, λ_Y and λ_Z."""
    each = zip("XYZ", paulis, strict=True)
    return torch.stack(
        [torch.kron(pauli(n).conj().resolve_conj(), p.contiguous()) for n, p in each]
    )
