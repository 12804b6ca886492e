"""The systems that every solver is timed on."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

X, Z = sparse.csr_array([[0, 1], [1, 0j]]), sparse.csr_array([[1, 0], [0, -1 + 0j]])
LOWER = sparse.csr_array([[0, 0], [1, 0j]])


@dataclass(frozen=True)
class Case:
    """The mean of ⟨observable⟩ at the end, or its gradient with respect to every entry of H₀."""

    hamiltonian: Any
    jumps: list[Any]  # with their rates folded in
    observable: Any
    efficiency: float  # at 1, kets are simulated
    step: float
    steps: int
    trajectories: int
    gradient: bool = False

    @property
    def dimension(self) -> int:
        return int(self.hamiltonian.shape[0])

    @property
    def ket(self) -> bool:
        return self.efficiency == 1

    @property
    def duration(self) -> float:
        return self.step * self.steps

    @property
    def start(self) -> np.ndarray:
        return np.eye(1, self.dimension, dtype=complex)[0]

    @property
    def name(self) -> str:
        work = "gradient" if self.gradient else "kets" if self.ket else "forward"
        return f"d = {self.dimension}, {work}"


def _on(qubits: int, site: int, operator: Any) -> Any:
    factors = [operator if k == site else sparse.eye_array(2) for k in range(qubits)]
    return sparse.csr_array(
        functools.reduce(functools.partial(sparse.kron, format="csr"), factors), dtype=complex
    )


def chain(qubits: int, **settings: Any) -> Case:
    """An Ising chain in a tilted field. Its first qubit's decay and its last's Z are monitored."""
    on = functools.partial(_on, qubits)
    fields = sum(on(k, X) + 0.5 * on(k, Z) for k in range(qubits))
    hamiltonian = sum((on(k, Z) @ on(k + 1, Z) for k in range(qubits - 1)), fields)
    return Case(hamiltonian, [on(0, LOWER), 0.5**0.5 * on(qubits - 1, Z)], on(0, Z), **settings)


def bell(**settings: Any) -> Case:
    """The two channels of `bell_steer`, with the chain's H₀ in place of feedback."""
    one, x1, x2, z1, z2 = sparse.eye_array(4), *(_on(2, k, p) for p in (X, Z) for k in (0, 1))
    jumps = [3**0.5 * x1 @ (one - z1 @ z2) / 2, 3**0.5 * z1 @ (one - x1 @ x2) / 2]
    return replace(chain(2, **settings), jumps=jumps)


def all_cases() -> list[Case]:
    small = {"efficiency": 0.7, "step": 0.002, "steps": 800, "trajectories": 2048}
    mixed = [(chain(1, **small), 256), (bell(**small), 256)]
    for qubits, count in ((3, 512), (4, 256), (5, 128), (6, 64)):
        sizes = {"step": 0.002, "steps": 200, "trajectories": count}
        mixed.append((chain(qubits, efficiency=0.7, **sizes), count // 2))
    cases = [case for case, _ in mixed]
    cases += [replace(case, gradient=True, trajectories=count) for case, count in mixed]
    kets = {"efficiency": 1, "step": 0.002, "steps": 200, "trajectories": 64}
    return [*cases, chain(10, **kets), chain(12, **kets)]
