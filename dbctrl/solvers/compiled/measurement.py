"""The parts of the Kraus step that kets and density matrices share, with their adjoints.

With kicks s_k = √η_k dy_k, the polynomial M is a weighted sum of fixed operators, in this order:

    1,   C_k†C_k for each channel (weight −γh/2),
    then for each monitored k:   C_k (s_k),   C_k² (½s_k² − ½ηγh),   {C_k, C_l} for l < k (½s_k s_l)

`numbers` is working memory: rows of one pack a channel, named below, then these weights.
"""

from typing import Any

from dbctrl.solvers.compiled.arithmetic import (
    dot,
    exp,
    fma,
    if_within,
    imag,
    lane_sum,
    larger,
    real,
    sqrt,
)
from dbctrl.solvers.compiled.compilation import inlined, inner
from dbctrl.solvers.compiled.packs import block_packs, zero

EMPTY = 1e-30  # a population below this counts as none
MEANS, KICKS, ROOTS, SPREADS, STRENGTHS, SEEN, GRADIENTS, WEIGHTS = range(8)


@inlined
def weight_count(problem: Any) -> int:
    records: int = problem.records
    return 1 + len(problem.strengths) + records * (records + 3) // 2


def real_packs(problem: Any, generators: int) -> int:
    """Room for `numbers`, the angles, and a pack for each weight or level."""
    weights = weight_count.py_func(problem)  # type: ignore[attr-defined]
    return int(WEIGHTS * len(problem.strengths) + 2 * weights + 1 + generators + problem.dimension)


@inner
def load_channels(numbers: Any, problem: Any, block: int) -> None:
    count = len(problem.strengths)
    strengths = block_packs(problem.strengths, block)
    efficiencies = block_packs(problem.efficiencies, block)
    numbers[WEIGHTS * count] = zero(numbers) + 1
    for k in range(count):
        numbers[ROOTS * count + k] = sqrt(efficiencies[k])
        numbers[SPREADS * count + k] = sqrt(strengths[k])
        numbers[STRENGTHS * count + k] = strengths[k]
        numbers[SEEN * count + k] = strengths[k] * efficiencies[k]
        numbers[WEIGHTS * count + 1 + k] = strengths[k] * -0.5


@inlined
def sample(
    numbers: Any, problem: Any, inputs: Any, signal: Any, substep: int, replaying: bool
) -> None:
    """From the means ⟨A⟩ to the kicks, adding this step's share to the period's signal."""
    count = len(problem.strengths)
    for k in range(problem.records):
        root = numbers[ROOTS * count + k]
        # dy = 2√η γ⟨A⟩ h + dW
        mean = 2 * root * numbers[STRENGTHS * count + k] * numbers[MEANS * count + k]
        dy = inputs[k] if replaying else fma(numbers[SPREADS * count + k], inputs[k], mean)
        numbers[KICKS * count + k] = root * dy
        if substep == 0:
            signal[k] = mean * problem.substeps if replaying else dy
        elif not replaying:
            signal[k] += dy


@inlined
def sample_backward(
    numbers: Any, problem: Any, inputs: Any, signal: Any, substep: int, replaying: bool
) -> None:
    """Turn the kicks' gradients into the means', in place. `inputs` and `signal` are gradients."""
    count = len(problem.strengths)
    for k in range(problem.records):
        root = numbers[ROOTS * count + k]
        of_mean = root * numbers[GRADIENTS * count + k]
        if replaying:
            inputs[k] = of_mean
            of_mean = signal[k] * (problem.substeps if substep == 0 else 0)
        else:
            of_mean += signal[k]
        numbers[GRADIENTS * count + k] = 2 * root * numbers[STRENGTHS * count + k] * of_mean


@inner
def polynomial_weights(numbers: Any, count: int, records: int) -> None:
    kicks, at = numbers + KICKS * count, WEIGHTS * count + 1 + count
    for k in range(records):
        numbers[at] = kicks[k]
        numbers[at + 1] = (kicks[k] * kicks[k] - numbers[SEEN * count + k]) * 0.5
        for other in range(k):
            numbers[at + 2 + other] = kicks[k] * kicks[other] * 0.5
        at += 2 + k


@inner
def polynomial_backward(numbers: Any, of_weights: Any, count: int, records: int) -> None:
    kicks, of_kicks, at = numbers + KICKS * count, numbers + GRADIENTS * count, 1 + count
    for k in range(records):
        of_kicks[k] = fma(of_weights[at + 1], kicks[k], of_weights[at])
        for other in range(k):
            of_kicks[k] += of_weights[at + 2 + other] * kicks[other] * 0.5
            of_kicks[other] += of_weights[at + 2 + other] * kicks[k] * 0.5
        at += 2 + k


@inner
def exact_factors(factors: Any, numbers: Any, eigenvalues: Any, records: int) -> None:
    """The diagonal of M = exp Σ (s c − ηγh c²), scaled to 1 at its largest on a filled level.

    `factors` comes in holding the populations.
    """
    count, d = eigenvalues.shape
    top = zero(factors) - 1e30
    for i in range(d):
        exponent = zero(factors)
        for k in range(records):
            mean, value = numbers[MEANS * count + k], eigenvalues[k, i]
            slope = numbers[KICKS * count + k] - numbers[SEEN * count + k] * (value + mean)
            exponent = fma(value - mean, slope, exponent)
        factors[i], top = exponent, larger(top, exponent + if_within(factors[i], EMPTY, -1e30))
    for i in range(d):
        factors[i] = exp(0 - larger(top - factors[i], 0))


@inner
def exact_backward(numbers: Any, of_exponents: Any, eigenvalues: Any, records: int) -> None:
    count, d = eigenvalues.shape
    for k in range(records):
        total = zero(numbers)
        for i in range(d):
            total = fma(eigenvalues[k, i] - numbers[MEANS * count + k], of_exponents[i], total)
        numbers[GRADIENTS * count + k] = total


@inner
def load_angles(angles: Any, coefficients: Any, generators: int, step: float) -> None:
    """The weights of H₀ and of each generator in X = Hh/2."""
    angles[0] = zero(angles) + step / 2
    for j in range(generators):
        angles[1 + j] = coefficients[j] * (step / 2)


@inner
def angles_backward(
    of_coefficients: Any, of_values: Any, of_x: Any, d: int, angles: Any, problem: Any
) -> None:
    """Share out the gradient of X, a d×d matrix or, for d = 0, one pack for each entry of H."""
    entries = problem.hamiltonian
    for index in range(len(entries)):
        entry = entries[index]
        gradient = of_x[entry.row * d + entry.column if d else index]
        if entry.term:
            value = entry.value * (problem.step / 2)
            of_coefficients[entry.term - 1] = dot(gradient, value, of_coefficients[entry.term - 1])
        if len(of_values):
            gradient = gradient * angles[entry.term]
            of_values[2 * index] += lane_sum(real(gradient))
            of_values[2 * index + 1] += lane_sum(imag(gradient))


@inner
def series_degree(norm: float, tolerance: float) -> int:
    """The last order of the exponential series that matters for an argument of this norm."""
    degree, neglected = 1, norm * norm / 2
    while neglected > tolerance:
        degree += 1
        neglected *= norm / (degree + 1)
    return degree
