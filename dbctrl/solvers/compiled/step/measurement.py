"""The parts of the split step that kets and density matrices share, with their adjoints.

With the increments s_k = √η_k dy_k, the Kraus operator M is a weighted sum of fixed terms:

    EE,   E C_k E (weight s_k),   E C_k² E (½s_k² − ½ηγh),   E {C_k, C_l} E for l < k (½s_k s_l)

In the exact form it is the exponential of such a sum, which is diagonal:

    0,   C_k (s_k),   ½(C_k†C_k + C_k²) (−ηγh)
"""

from typing import Any, NamedTuple

from dbctrl.solvers.compiled.simd.arithmetic import dot, exp, fma, if_within, lane_sum, larger
from dbctrl.solvers.compiled.simd.compilation import inlined, inner
from dbctrl.solvers.compiled.simd.packs import as_complex, row_packs, width, zero

EMPTY = 1e-30  # a population below this counts as none
_CLOSE = 0.1  # exponents nearer than this have their difference quotient summed as a series


class Constants(NamedTuple):
    """Pointers into the numbers that torch computed for a block, or into their gradients."""

    gains: Any  # 2√η γh, for each record
    spreads: Any  # √(γh)
    roots: Any  # √η
    detected: Any  # ηγh
    eigenvalues: Any  # [record, d], in the exact form
    values: Any  # all of it as complex packs, which the slots of entries index


class Scratch(NamedTuple):
    """Pointers to real packs in working memory. The first two are taped."""

    means: Any  # Re⟨C⟩, for each record
    inputs: Any
    increments: Any
    gradients: Any  # of the increments, and then of the means
    weights: Any
    grad_weights: Any
    factors: Any  # the diagonal of M, in the exact form
    exponents: Any
    grad_exponents: Any
    angles: Any  # the weights of H₀ and of each generator in X = Hh/2, then any merged ones


@inlined
def weight_count(records: int) -> int:
    return 1 + records * (records + 3) // 2


def scratch_packs(problem: Any, generators: int) -> int:
    weights = weight_count.py_func(problem.records)  # type: ignore[attr-defined]
    return int(4 * problem.records + 2 * weights + 3 * problem.dimension + 1 + generators)


@inlined
def scratch_at(at: Any, records: int, d: int) -> Scratch:
    weights, count = at + 4 * records, weight_count(records)
    levels = weights + 2 * count
    weights[0] = zero(at) + 1
    return Scratch(
        at,
        at + records,
        at + 2 * records,
        at + 3 * records,
        weights,
        weights + count,
        levels,
        levels + d,
        levels + 2 * d,
        levels + 3 * d,
    )


@inlined
def constants_at(at: Any, records: int) -> Constants:
    return Constants(
        at, at + records, at + 2 * records, at + 3 * records, at + 4 * records, as_complex(at)
    )


@inlined
def block_constants(constants: Any, block: int, records: int) -> Constants:
    return constants_at(row_packs(constants, block if len(constants) > 1 else 0), records)


@inner
def add_gradients(grad_values: Any, block: int, packs: Any, count: int) -> None:
    """Hand a block's gradients over: whole packs, or their sums if the constants are shared."""
    if grad_values.shape[1] == count * width(grad_values):
        target = row_packs(grad_values, block)
        for index in range(count):
            target[index] += packs[index]
    else:
        for index in range(count):
            grad_values[block, index] += lane_sum(packs[index])


@inlined
def _record(scratch: Any, constants: Any, k: int, replaying: bool) -> tuple[Any, Any]:
    """The mean of dy = 2√η γ⟨A⟩ h + dW, and dy."""
    mean, given = constants.gains[k] * scratch.means[k], scratch.inputs[k]
    return mean, given if replaying else fma(constants.spreads[k], given, mean)


@inlined
def sample(
    scratch: Any, constants: Any, records: int, signal: Any, substep: Any, replaying: bool
) -> None:
    """From the means and inputs to the increments, adding this step's share to the signal.

    `substep` is its index and the count of them.
    """
    for k in range(records):
        mean, dy = _record(scratch, constants, k, replaying)
        scratch.increments[k] = constants.roots[k] * dy
        if substep[0] == 0:
            signal[k] = mean * substep[1] if replaying else dy
        elif not replaying:
            signal[k] += dy


@inner
def resample(scratch: Any, constants: Any, records: int, replaying: bool) -> None:
    """The increments again, in the backward pass."""
    for k in range(records):
        scratch.increments[k] = constants.roots[k] * _record(scratch, constants, k, replaying)[1]


@inner
def sample_backward(
    scratch: Any,
    constants: Any,
    grads: Any,
    records: int,
    grad_inputs: Any,
    grad_signal: Any,
    substep: Any,
    replaying: bool,
) -> None:
    """Turn the increments' gradients into the means', in place."""
    for k in range(records):
        grads.roots[k] += scratch.gradients[k] * _record(scratch, constants, k, replaying)[1]
        grad_mean = constants.roots[k] * scratch.gradients[k]
        if replaying:
            grad_inputs[k] = grad_mean
            grad_mean = grad_signal[k] * (substep[1] if substep[0] == 0 else 0)
        else:
            grad_mean += grad_signal[k]
            grads.spreads[k] += grad_mean * scratch.inputs[k]
        grads.gains[k] += grad_mean * scratch.means[k]
        scratch.gradients[k] = constants.gains[k] * grad_mean


@inner
def polynomial_weights(weights: Any, increments: Any, detected: Any, records: int) -> None:
    at = 1 + 2 * records
    for k in range(records):
        weights[1 + k] = increments[k]
        weights[1 + records + k] = (increments[k] * increments[k] - detected[k]) * 0.5
        for other in range(k):
            weights[at + other] = increments[k] * increments[other] * 0.5
        at += k


@inner
def polynomial_backward(scratch: Any, grad_detected: Any, records: int) -> None:
    increments, gradients, given = scratch.increments, scratch.gradients, scratch.grad_weights
    at = 1 + 2 * records
    for k in range(records):
        gradients[k] = fma(given[1 + records + k], increments[k], given[1 + k])
        grad_detected[k] -= given[1 + records + k] * 0.5
        for other in range(k):
            gradients[k] += given[at + other] * increments[other] * 0.5
            gradients[other] += given[at + other] * increments[k] * 0.5
        at += k


@inner
def exact_factors(scratch: Any, constants: Any, records: int, d: int) -> None:
    """The diagonal of M = exp Σ (s c − ηγh c²), scaled to 1 at its largest on a filled level.

    The factors come in holding the populations.
    """
    factors, exponents = scratch.factors, scratch.exponents
    top = zero(factors) - 1e30
    for i in range(d):
        exponent = zero(factors)
        for k in range(records):
            mean, value = scratch.means[k], constants.eigenvalues[k * d + i]
            slope = scratch.increments[k] - constants.detected[k] * (value + mean)
            exponent = fma(value - mean, slope, exponent)
        exponents[i], top = exponent, larger(top, exponent + if_within(factors[i], EMPTY, -1e30))
    for i in range(d):
        exponents[i] = 0 - larger(top - exponents[i], 0)
        factors[i] = exp(exponents[i])


@inner
def exact_backward(scratch: Any, constants: Any, grad_detected: Any, records: int, d: int) -> None:
    """From the exponents' gradients to the increments'. It also sets the weights of the terms."""
    for k in range(records):
        mean = scratch.means[k]
        linear = square = zero(grad_detected)
        for i in range(d):
            value = constants.eigenvalues[k * d + i]
            part = (value - mean) * scratch.grad_exponents[i]
            linear, square = linear + part, fma(part, value + mean, square)
        scratch.gradients[k] = linear
        grad_detected[k] -= square
        scratch.weights[1 + k] = scratch.increments[k]
        scratch.weights[1 + records + k] = 0 - constants.detected[k]


@inner
def exponential_slope(factors: Any, exponents: Any, i: int, j: int) -> Any:
    """∂ exp(X)_ij / ∂X_ij at a diagonal X, which is (exp x_i − exp x_j)/(x_i − x_j)."""
    gap = exponents[i] - exponents[j]
    square, close = gap * gap, if_within(gap, _CLOSE, 1.0)
    series = fma(fma(fma(square, -17 / 20160, 1 / 120), square, -1 / 12), square, 1.0)
    near = if_within(gap, _CLOSE, (factors[i] + factors[j]) * 0.5 * series)
    return fma(1 - close, (factors[i] - factors[j]) / (gap + close), near)


@inner
def load_angles(angles: Any, coefficients: Any, generators: int, step: float) -> None:
    angles[0] = zero(angles) + step / 2
    for j in range(generators):
        angles[1 + j] = coefficients[j] * (step / 2)


@inner
def angles_backward(grad_coefficients: Any, grad_x: Any, d: int, entries: Any, step: float) -> None:
    """Share out the gradient of X: a d×d matrix or, for d = 0, one pack for each entry of H."""
    for index in range(len(entries)):
        entry = entries[index]
        if entry.term:
            gradient = grad_x[entry.row * d + entry.column if d else index]
            at = entry.term - 1
            grad_coefficients[at] = dot(gradient, entry.value * (step / 2), grad_coefficients[at])


@inner
def learn_terms(grad_values: Any, entries: Any, weights: Any, grad_sum: Any, d: int) -> None:
    """Add to the entries' gradients, from that of Σ weights[term] × operator[term].

    That is a d×d matrix or, for d = 0, one pack for each entry.
    """
    for index in range(len(entries)):
        entry = entries[index]
        gradient = grad_sum[entry.row * d + entry.column if d else index]
        grad_values[entry.slot] = fma(weights[entry.term], gradient, grad_values[entry.slot])


@inner
def series_degree(norm: float, tolerance: float) -> int:
    """The last order of the exponential series that matters for an argument of this norm."""
    degree, neglected = 1, norm * norm / 2
    while neglected > tolerance:
        degree += 1
        neglected *= norm / (degree + 1)
    return degree
