"""The split step of one qubit's density matrix under a constant H, with no backward pass.

The state is the real vector (ρ₀₀, ρ₁₁, Re ρ₀₁, Im ρ₀₁), which stays in registers, and all that
follows M in a step is one real 4×4 matrix. After the first constants of `measurement` come:

    a row of 4 for each Re⟨C⟩;   8 for each term of M;   the matrices below;   4 for each observable
"""

from typing import Any, NamedTuple

from dbctrl.solvers.compiled.simd import layout
from dbctrl.solvers.compiled.simd.arithmetic import combine, conj, dot, fma, imag, real
from dbctrl.solvers.compiled.simd.compilation import entry, inlined, inner
from dbctrl.solvers.compiled.simd.packs import (
    as_complex,
    as_real,
    block_packs,
    prefetch,
    row_packs,
    width,
)
from dbctrl.solvers.compiled.step import measurement

# The first half step of U; from M to the next M; from M to the step's end; to the user's basis.
OPENING, ONWARD, CLOSING, BASIS = range(4)
Vector = tuple[Any, Any, Any, Any]


class Qubit(NamedTuple):
    records: int
    substeps: int
    exact: bool
    constants: Any  # [block or 1, packs]
    dimension: int = 2


def work_packs(problem: Qubit) -> int:
    return 8 + measurement.scratch_packs(problem, 0)


@inlined
def _row(row: Any, x: Vector) -> Any:
    return fma(row[0], x[0], row[1] * x[1]) + fma(row[2], x[2], row[3] * x[3])


@inlined
def _times(matrix: Any, x: Vector) -> Vector:
    return _row(matrix, x), _row(matrix + 4, x), _row(matrix + 8, x), _row(matrix + 12, x)


@inlined
def _normalised(x: Vector) -> Vector:
    reciprocal = 1 / (x[0] + x[1])
    return x[0] * reciprocal, x[1] * reciprocal, x[2] * reciprocal, x[3] * reciprocal


@inlined
def _store(rho: Any, x: Vector) -> None:
    across = combine(x[2], x[3])
    rho[0], rho[1], rho[2], rho[3] = combine(x[0], 0), across, conj(across), combine(x[1], 0)


@inlined
def _sandwich(terms: Any, weights: Any, count: int, x: Vector) -> Vector:
    """MρM†, for M = Σ weights × terms."""
    a, b, c, e = terms[0], terms[1], terms[2], terms[3]
    for index in range(1, count):
        term, weight = terms + 4 * index, weights[index]
        a, b = fma(weight, term[0], a), fma(weight, term[1], b)
        c, e = fma(weight, term[2], c), fma(weight, term[3], e)
    across = combine(x[2], x[3])
    h0, h1 = fma(b, conj(across), a * x[0]), fma(a, across, b * x[1])
    h2, h3 = fma(e, conj(across), c * x[0]), fma(c, across, e * x[1])
    across = fma(h0, conj(c), h1 * conj(e))
    return dot(h0, a, dot(h1, b, 0.0)), dot(h2, c, dot(h3, e, 0.0)), real(across), imag(across)


@inner
def _forward_block(problem: Any, flow: Any, replaying: bool, work: Any, at: Any) -> None:
    (rho, block), records, substeps = at, problem.records, problem.substeps
    periods, observables, saved = len(flow.expect), flow.expect.shape[1], flow.first_save
    scratch = measurement.scratch_at(as_real(rho + 4), records, 2)
    constants = measurement.block_constants(problem.constants, block, records)
    means, count = constants.eigenvalues + 2 * records, measurement.weight_count(records)
    terms = as_complex(means + 4 * records)
    maps = as_real(terms + 4 * count)
    inputs, signal = block_packs(flow.inputs, block), block_packs(flow.signal, block)
    signal_stride = records if len(flow.signal) > 1 else 0
    layout.gather(work, flow.state, block)
    x = measured = (real(rho[0]), real(rho[3]), real(rho[1]), imag(rho[1]))
    x = _times(maps + 16 * OPENING, x)

    for period in range(periods):
        for substep in range(substeps):
            for k in range(records):
                scratch.inputs[k], scratch.means[k] = inputs[k], _row(means + 4 * k, x)
                prefetch(inputs + (3 * records + k))
                prefetch(signal + (2 * signal_stride + k))
            inputs = inputs + records
            measurement.sample(scratch, constants, records, signal, (substep, substeps), replaying)
            if problem.exact:
                scratch.factors[0], scratch.factors[1] = x[0], x[1]
                measurement.exact_factors(scratch, constants, records, 2)
                up, down = scratch.factors[0], scratch.factors[1]
                measured = (x[0] * up * up, x[1] * down * down, x[2] * up * down, x[3] * up * down)
            else:
                weights = scratch.weights
                measurement.polynomial_weights(
                    weights, scratch.increments, constants.detected, records
                )
                measured = _sandwich(terms, weights, count, x)
            x = _normalised(_times(maps + 16 * ONWARD, measured))
        signal = signal + signal_stride
        if flow.wanted[period]:
            end = _normalised(_times(maps + 16 * CLOSING, measured))
            expect = block_packs(flow.expect, block) + period * observables
            for k in range(observables):
                expect[k] = _row(maps + (16 * (BASIS + 1) + 4 * k), end)
            if flow.states.size:
                _store(rho, _times(maps + 16 * BASIS, end))
                layout.write_rows(flow.states, block, 8 * saved, 8, work)
                saved += 1
    _store(rho, _normalised(_times(maps + 16 * CLOSING, measured)))
    layout.scatter(flow.state, block, work)


@entry
def forward(problem: Any, flow: Any, replaying: bool, works: Any, worker: int) -> None:
    rho = as_complex(row_packs(works, worker))
    for block in layout.share(len(flow.state) // width(works), worker, len(works)):
        _forward_block(problem, flow, replaying, works[worker], (rho, block))
