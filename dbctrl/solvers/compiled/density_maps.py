"""The channels' maps on density matrices, with their adjoints, and the memory they work in."""

from typing import Any

from dbctrl.solvers.compiled import matrices, measurement, superoperators
from dbctrl.solvers.compiled.arithmetic import conj, dot, fma, real
from dbctrl.solvers.compiled.compilation import inner
from dbctrl.solvers.compiled.layout import clear
from dbctrl.solvers.compiled.matrices import adjoint, product, sandwich
from dbctrl.solvers.compiled.packs import (
    zero,
)
from dbctrl.solvers.compiled.tables import (
    DEPHASING,
    KRAUS,
    NOTHING,
    UNMONITORED,
    table,
    whole_table,
)

# Rows of `Problem.patterns`; those of each dense jump operator and its adjoint follow, alternating.
DENSE, X_PATTERN, M_PATTERN, M_ADJOINT_PATTERN, GRAD_M_PATTERN, JUMP_PATTERNS = range(6)
# Matrices in working memory, first those of both passes. In the backward pass the adjoint of each
# dense jump operator follows, and then the gradients of the constants. The scratch comes last.
STATE, OTHER, X, U, WHOLE, M, V, HALF, SPARE = range(9)
SPARE_2, BACK, Z, Z_WHOLE, RHO, MEASURED, DEPHASED, THIRD, GRAD_M, JUMPS = range(9, 19)


@inner
def _weigh(out: Any, matrix: Any, factors: Any, d: int) -> None:
    """out_ij = M_i M_j matrix_ij: the exact form, which is its own adjoint."""
    for i in range(d):
        for j in range(d):
            out[i * d + j] = matrix[i * d + j] * (factors[i] * factors[j])


@inner
def kraus_operator(work: Any, rho: Any, problem: Any, scratch: Any, constants: Any) -> None:
    """M in its place, or in the exact form its diagonal among the scratch."""
    d, records = problem.dimension, problem.records
    if problem.exact:
        for i in range(d):
            scratch.factors[i] = real(rho[i * d + i])
        measurement.exact_factors(scratch, constants, records, d)
    else:
        weights, pattern = scratch.weights, problem.patterns[M_PATTERN]
        measurement.polynomial_weights(weights, scratch.increments, constants.detected, records)
        entries = table(problem, KRAUS)
        matrices.assemble_packs(work + M * d * d, pattern, entries, constants.values, weights)


@inner
def measure(out: Any, rho: Any, work: Any, pattern: Any, factors: Any, exact: bool) -> None:
    d = len(pattern)
    if exact:
        _weigh(out, rho, factors, d)
    else:
        sandwich(out, work + M * d * d, pattern, rho, work + HALF * d * d, False)


@inner
def _unmonitored_backward(
    work: Any, problem: Any, values: Any, grad_values: Any, learning: bool
) -> Any:
    """Take the gradient in OTHER back through the two maps. Returns where it then is.

    When `learning`, MEASURED holds the state before them.
    """
    d, patterns = problem.dimension, problem.patterns
    n, dephasing, unmonitored = d * d, table(problem, DEPHASING), table(problem, UNMONITORED)
    now, free, half, spare = work + OTHER * n, work + THIRD * n, work + HALF * n, work + SPARE * n
    measured = work + MEASURED * n
    if len(unmonitored) or problem.jumps:
        before = measured
        if learning:
            if len(dephasing):
                before = work + DEPHASED * n
                superoperators.apply(before, dephasing, values, measured, d)
            superoperators.learn(grad_values, whole_table(problem, UNMONITORED), now, before)
        superoperators.apply_adjoint(free, unmonitored, values, now, d)
        for k in range(problem.jumps):
            pattern = patterns[JUMP_PATTERNS + 2 * k + 1]
            sandwich(free, work + (JUMPS + k) * n, pattern, now, half, True)
            if learning:  # the gradient of J is 2 (J†G)† ρ
                adjoint(spare, half, d)
                matrices.scale(spare, real(zero(spare)) + 2, n)
                grad_jump = grad_values + (problem.first_jump + k * n)
                product(grad_jump, spare, patterns[DENSE], before, False, True)
        now, free = free, now
    if len(dephasing):
        if learning:
            superoperators.learn(grad_values, whole_table(problem, DEPHASING), now, measured)
        superoperators.apply_adjoint(free, dephasing, values, now, d)
        now = free
    return now


@inner
def _exact_backward(work: Any, g: Any, entries: Any, dense: Any, scratch: Any) -> None:
    """The gradient of the exponents, and if there are `entries`, of the whole exponent."""
    d = len(dense)
    n, factors = d * d, scratch.factors
    out, rho, spare, grad = work + STATE * n, work + RHO * n, work + SPARE * n, work + GRAD_M * n
    _weigh(out, g, factors, d)
    for i in range(d):
        total = zero(factors)
        for j in range(d):
            total = dot(out[i * d + j], rho[i * d + j], total)
        scratch.grad_exponents[i] = 2 * total
    if len(entries):  # the gradient of M is 2 G M ρ
        for i in range(d):
            for j in range(d):
                spare[i * d + j] = g[i * d + j] * (2 * factors[j])
        product(grad, spare, dense, rho, False, False)
        for i in range(d):
            for j in range(d):
                grad[i * d + j] *= measurement.exponential_slope(factors, scratch.exponents, i, j)


@inner
def _polynomial_backward(work: Any, g: Any, patterns: Any) -> None:
    """G → M†GM in STATE, and the gradient of M, 2 (M†G)† ρ, on its pattern."""
    d, wanted = patterns.shape[1], patterns[GRAD_M_PATTERN]
    n = d * d
    rho, half, spare, grad = work + RHO * n, work + HALF * n, work + SPARE * n, work + GRAD_M * n
    adjoint(spare, work + M * n, d)
    sandwich(work + STATE * n, spare, patterns[M_ADJOINT_PATTERN], g, half, False)
    if d > 4 and wanted[0, 0] == d:
        adjoint(spare, half, d)
        product(grad, spare, patterns[DENSE], rho, False, False)
        matrices.scale(grad, real(zero(grad)) + 2, n)
        return
    for i in range(d):
        for at in range(wanted[i, 0]):
            j, value = wanted[i, at + 1], zero(grad)
            for k in range(d):
                value = fma(conj(half[k * d + i]), rho[k * d + j], value)
            grad[i * d + j] = 2 * value


@inner
def measure_backward(
    work: Any, problem: Any, scratch: Any, constants: Any, grads: Any, learning: bool
) -> None:
    """From the gradient in OTHER, of the state after all maps, to that of RHO in STATE."""
    d, records, patterns = problem.dimension, problem.records, problem.patterns
    n, values = d * d, constants.values
    rho, grad_m = work + RHO * n, work + GRAD_M * n
    learned = whole_table(problem, KRAUS) if learning else table(problem, NOTHING)
    kraus_operator(work, rho, problem, scratch, constants)
    if learning:
        pattern = patterns[M_PATTERN]
        measure(work + MEASURED * n, rho, work, pattern, scratch.factors, problem.exact)
    g = _unmonitored_backward(work, problem, values, grads.values, learning)
    if problem.exact:
        _exact_backward(work, g, learned, patterns[DENSE], scratch)
        measurement.exact_backward(scratch, constants, grads.detected, records, d)
    else:
        _polynomial_backward(work, g, patterns)
        entries, totals = table(problem, KRAUS), scratch.grad_weights
        clear(totals, measurement.weight_count(records))
        for index in range(len(entries)):
            item = entries[index]
            gradient = grad_m[item.row * d + item.column]
            totals[item.term] = dot(gradient, values[item.slot], totals[item.term])
        measurement.polynomial_backward(scratch, grads.detected, records)
    measurement.learn_terms(grads.values, learned, scratch.weights, grad_m, d)
