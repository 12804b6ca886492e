"""Measurement as Hamiltonian dynamics and as a gradient flow, and the feedback that follows.

These are the objects of Villanueva and García-Pintos, *Hamiltonian and double-bracket flow
formulations of quantum measurements*. A channel's operator is C = A + B, with A Hermitian and B
anti-Hermitian; its record is dy = 2γ⟨A⟩ dt + dW, with dW² = γ dt; sums run over channels.

States are kets [..., d] or density matrices [..., d, d] with any batch axes, which broadcast
against those of records and times. Results are in double precision, and gradients pass through
them. A function that holds for pure states only refuses a mixed state and an efficiency below 1.
"""

from dbctrl.geometry.brackets import (
    bracket,
    orbit_gradient,
    orbit_metric,
    retracing_hamiltonian,
    split,
)
from dbctrl.geometry.calculus import (
    Terms,
    ito_correction,
    ito_ket_terms,
    ito_terms,
    noise_hamiltonian,
    record_signal,
    stratonovich_terms,
)
from dbctrl.geometry.ground import GroundFlow, ground_state_flow, ground_state_kicks
from dbctrl.geometry.hamiltonians import (
    double_bracket_hamiltonian,
    measurement_hamiltonian,
    single_bracket_hamiltonian,
    state_agnostic_hamiltonian,
)
from dbctrl.geometry.heisenberg import heisenberg_chain, singlet_pairs
from dbctrl.geometry.lyapunov import Stability, extremum_condition, lyapunov_exponent, stability
from dbctrl.geometry.paulis import check_controls, format_law, missing_terms, pauli_terms
from dbctrl.geometry.potentials import (
    Potential,
    double_bracket_potential,
    feedback_potential,
    mean_potential,
    robertson_bound,
    single_bracket_potential,
    steering_potentials,
    variance_law,
    variance_potential,
)
from dbctrl.geometry.propagators import eigenspace_propagator, stochastic_propagator
from dbctrl.geometry.sde import DoubleBracketSDE

__all__ = [
    "DoubleBracketSDE",
    "GroundFlow",
    "Potential",
    "Stability",
    "Terms",
    "bracket",
    "check_controls",
    "double_bracket_hamiltonian",
    "double_bracket_potential",
    "eigenspace_propagator",
    "extremum_condition",
    "feedback_potential",
    "format_law",
    "ground_state_flow",
    "ground_state_kicks",
    "heisenberg_chain",
    "ito_correction",
    "ito_ket_terms",
    "ito_terms",
    "lyapunov_exponent",
    "mean_potential",
    "measurement_hamiltonian",
    "missing_terms",
    "noise_hamiltonian",
    "orbit_gradient",
    "orbit_metric",
    "pauli_terms",
    "record_signal",
    "retracing_hamiltonian",
    "robertson_bound",
    "single_bracket_hamiltonian",
    "single_bracket_potential",
    "singlet_pairs",
    "split",
    "stability",
    "state_agnostic_hamiltonian",
    "steering_potentials",
    "stochastic_propagator",
    "stratonovich_terms",
    "variance_law",
    "variance_potential",
]
