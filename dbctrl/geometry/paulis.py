"""Operators and feedback laws written out as Pauli strings, and what the controls cannot drive."""

from collections.abc import Mapping
from typing import Protocol

import torch
from torch import Tensor

from dbctrl.errors import InputError, warn
from dbctrl.model.convert import as_list, as_operator, hermitian_part, largest_entry
from dbctrl.model.operators import pauli
from dbctrl.model.span import express
from dbctrl.model.types import ArrayLike, Matrices, Operators

_LETTERS = "IXYZ"
_NEGLIGIBLE = 1e-7  # relative to the largest entry; above the rounding of float32 input
_SHOWN = 8  # terms of each operator in a warning


class Law(Protocol):
    """A feedback Hamiltonian H dt + Σ F dy."""

    @property
    def hamiltonian(self) -> Tensor:
        """H, [d, d]."""

    @property
    def gains(self) -> Tensor:
        """F, [monitored channel, d, d]."""


def _is_qubits(dimension: int) -> bool:
    return dimension > 1 and dimension.bit_count() == 1


def _pauli_terms(operator: Matrices, threshold: float) -> dict[str, float]:
    qubits = len(operator).bit_length() - 1
    basis = torch.stack([pauli(letter) for letter in _LETTERS]).to(operator.device)
    weights = operator.detach()[None]
    for _ in range(qubits):  # Tr(Pρ)/2, one qubit at a time
        half = weights.shape[-1] // 2
        blocks = weights.reshape(-1, 2, half, 2, half)
        weights = torch.einsum("pji,siajb->spab", basis / 2, blocks).flatten(0, 1)
    values = weights.real.reshape([4] * qubits)
    return {
        "".join(_LETTERS[letter] for letter in index): float(values[tuple(index)])
        for index in (values.abs() > threshold).nonzero().tolist()
    }


def _level_terms(operator: Matrices, threshold: float) -> dict[str, float]:
    terms = {}
    for j, k in (operator.detach().abs().triu() > threshold).nonzero().tolist():
        entry = complex(operator.detach()[j, k])
        if j == k:
            terms[f"|{j}><{j}|"] = entry.real
        else:
            terms[f"(|{j}><{k}| + h.c.)"] = entry.real
            terms[f"(i|{j}><{k}| + h.c.)"] = entry.imag
    return {name: value for name, value in terms.items() if abs(value) > threshold}


def _terms(operator: Matrices, threshold: float) -> dict[str, float]:
    return (_pauli_terms if _is_qubits(len(operator)) else _level_terms)(operator, threshold)


def pauli_terms(operator: ArrayLike) -> dict[str, float]:
    """The coefficients of a Hermitian operator on qubits, by Pauli string, without the zeros.

    Example:
        >>> dbctrl.geometry.pauli_terms(dbctrl.pauli("XZ") / 2 - dbctrl.pauli("IY"))
        {'IY': -1.0, 'XZ': 0.5}
    """
    operator = as_operator(operator, "operator", hermitian=True)
    if not _is_qubits(len(operator)):
        raise InputError(
            f"operator has dimension {len(operator)}; Pauli strings need qubits: 2, 4, 8, ..."
        )
    return _pauli_terms(operator, _NEGLIGIBLE * largest_entry(operator))


def _parts(law: Law) -> tuple[list[str], Matrices, list[float]]:
    """The names and the operators of a law, and the size below which a term of each is rounding."""
    operators = hermitian_part(torch.cat([law.hamiltonian.to_dense()[None], law.gains.to_dense()]))
    # H is a rate and F is a pure number, so each is judged against its own kind.
    sizes = [largest_entry(operators[0]), *[largest_entry(operators[1:])] * len(law.gains)]
    names = ["H", *(f"F{index + 1}" for index in range(len(law.gains)))]
    return names, operators, [max(_NEGLIGIBLE * size, 1e-14) for size in sizes]


def _written(terms: Mapping[str, float]) -> str:
    text = " ".join(f"{'+-'[value < 0]} {abs(value):.6g} {name}" for name, value in terms.items())
    return "-" + text[2:] if text.startswith("-") else text[2:] or "0"


def format_law(law: Law) -> str:
    """A law H dt + Σ F dy as text, one line an operator: `F1 = 0.5 YZ - 0.25 ZY`.

    A system that is not made of qubits gets matrix elements in place of Pauli strings.

    Example:
        >>> law = dbctrl.LinearLaw(dbctrl.pauli("X"), [dbctrl.pauli("Y") / 2])
        >>> dbctrl.geometry.format_law(law).splitlines()
        ['H = 1 X', 'F1 = 0.5 Y']
    """
    rows = zip(*_parts(law), strict=True)
    return "\n".join(f"{name} = {_written(_terms(part, least))}" for name, part, least in rows)


def missing_terms(law: Law, controls: Operators) -> dict[str, dict[str, float]]:
    """What is left of a law once the controls have expressed all that they can of it.

    Returns, for each of "H", "F1", "F2", … that has a remainder, its terms as in `format_law`.
    It is empty if the controls suffice. A multiple of the identity moves no state and is ignored.

    Example:
        >>> law = dbctrl.LinearLaw(dbctrl.pauli("X"), [dbctrl.pauli("Y") / 2])
        >>> dbctrl.geometry.missing_terms(law, [dbctrl.pauli("X")])
        {'F1': {'Y': 0.5}}
    """
    names, operators, thresholds = _parts(law)
    d = operators.shape[-1]
    available = [as_operator(g, "controls", d, hermitian=True) for g in as_list(controls)]
    stack = torch.stack(available or [torch.zeros_like(operators[0])])
    remainders = express(operators.detach(), stack.detach())[1]
    rows = zip(names, remainders, thresholds, strict=True)
    return {name: terms for name, left, least in rows if (terms := _terms(left, least))}


def check_controls(law: Law, controls: Operators) -> bool:
    """Whether the controls can express a law. If not, a warning lists the missing terms.

    Example:
        >>> law = dbctrl.LinearLaw(dbctrl.pauli("X"), [dbctrl.pauli("Y") / 2])
        >>> dbctrl.geometry.check_controls(law, dbctrl.pauli_strings(1))
        True
    """
    missing = missing_terms(law, controls)
    lines = []
    for name, terms in missing.items():
        largest = dict(sorted(terms.items(), key=lambda term: -abs(term[1]))[:_SHOWN])
        more = f" and {len(terms) - _SHOWN} more" if len(terms) > _SHOWN else ""
        lines.append(f"{name} lacks {_written(largest)}{more}")
    if lines:
        warn(
            f"the controls cannot express this law: {'; '.join(lines)}. "
            "Add these operators to the controls, or the law acts without them"
        )
    return not missing
