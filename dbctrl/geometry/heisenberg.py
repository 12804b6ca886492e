"""The paper's many-body example: the open antiferromagnetic Heisenberg chain."""

import math

import torch
from jaxtyping import Complex
from torch import Tensor

from dbctrl.errors import InputError
from dbctrl.model.convert import MAX_DIMENSION, as_count
from dbctrl.model.operators import tensor


def _length(qubits: int) -> int:
    qubits, most = as_count(qubits, "qubits", least=2), MAX_DIMENSION.bit_length() - 1
    if qubits > most:
        raise InputError(f"qubits={qubits} is too many; use at most {most}")
    return qubits


def heisenberg_chain(qubits: int) -> Complex[Tensor, "d d"]:
    """H = Σ (XX + YY + ZZ) over the n − 1 bonds of an open chain, as a sparse [2ⁿ, 2ⁿ] tensor.

    Example:
        >>> dbctrl.geometry.pauli_terms(dbctrl.geometry.heisenberg_chain(2))
        {'XX': 1.0, 'YY': 1.0, 'ZZ': 1.0}
    """
    qubits = _length(qubits)
    rows = torch.arange(2**qubits)
    diagonal = torch.zeros(len(rows), dtype=torch.float64)
    hops = []
    for bond in range(qubits - 1):
        unlike = ((rows >> bond) ^ (rows >> (bond + 1))) & 1 == 1
        diagonal += torch.where(unlike, -1, 1)
        hops.append(torch.stack([rows[unlike], rows[unlike] ^ (3 << bond)]))  # XX + YY swaps them
    where = torch.cat([torch.stack([rows, rows]), *hops], 1)
    values = torch.cat([diagonal, diagonal.new_full((where.shape[1] - len(rows),), 2)])
    shape = (len(rows), len(rows))
    return torch.sparse_coo_tensor(where, values + 0j, shape, check_invariants=True).coalesce()


def singlet_pairs(qubits: int) -> Complex[Tensor, " d"]:
    """The ket [2ⁿ] with the singlet (|10⟩ − |01⟩)/√2 on qubits 1 and 2, on 3 and 4, and so on.

    Example:
        >>> [round(amplitude, 4) for amplitude in dbctrl.geometry.singlet_pairs(2).real.tolist()]
        [0.0, -0.7071, 0.7071, 0.0]
    """
    if _length(qubits) % 2:
        raise InputError(f"qubits={qubits} cannot be paired; use an even number")
    return tensor(*[[0, -math.sqrt(0.5), math.sqrt(0.5), 0]] * (int(qubits) // 2))
