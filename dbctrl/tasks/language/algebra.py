"""Operators and kets as sums of fixed sparse matrices, each with a scalar coefficient.

Keeping the unknowns in the coefficients is what splits a Hamiltonian into its drives and its
per-trajectory terms, and what lets gradients reach a fitted parameter.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import sparse

from dbctrl.tasks.language.scalars import Formula, Scalar, apply, finite
from dbctrl.tasks.language.syntax import Fault
from dbctrl.tasks.language.values import (
    Deferred,
    Matrix,
    Terms,
    Value,
    combine_deferred,
    defer,
    describe,
    shape_of,
)

MAX_DIMENSION = 2**14
MAX_DENSE_DIMENSION = 2**10
MAX_TERMS = 256
MAX_POWER = 64
MAX_WORK = 1e9  # in units of about ten nanoseconds


class Algebra:
    """Arithmetic on numbers, kets and operators, within a budget of work."""

    def __init__(self) -> None:
        self.work = 0.0
        self.truncated: set[str] = set()  # a warning for each state that its levels cannot hold

    def spend(self, work: float) -> None:
        self.work += work
        if self.work > MAX_WORK:
            raise Fault("the task takes too much arithmetic; shorten its sums, or use .npy files")

    def constant(self, matrix: Matrix | np.ndarray) -> Terms:
        return self.collect([(1.0, sparse.csr_array(matrix, dtype=complex))])

    def identity(self, dimension: int) -> Terms:
        return self.constant(sparse.identity(dimension, format="csr"))

    def collect(self, terms: Iterable[tuple[Scalar, Matrix]]) -> Terms:
        parts: dict[Scalar, Matrix] = {}
        for coefficient, matrix in terms:
            self.spend(30 * matrix.nnz + 2 * matrix.shape[0] + 20_000)
            with np.errstate(all="ignore"):
                if isinstance(coefficient, Formula):
                    self.spend(200 * coefficient.size)
                elif coefficient != 1:
                    coefficient, matrix = 1.0, matrix * coefficient
                total = parts[coefficient] + matrix if coefficient in parts else matrix
            if not (np.abs(total.data) < 1e150).all():
                raise Fault("a matrix in it has no finite value; change its numbers")
            parts[coefficient] = sparse.csr_array(total)
            if len(parts) > MAX_TERMS:
                raise Fault(f"it has over {MAX_TERMS} varying terms; gather their coefficients")
        return Terms(parts)

    def combine(self, sign: str, left: Value, right: Value) -> Value:
        if isinstance(left, Deferred) or isinstance(right, Deferred):
            if sign == "^" and shape_of(left) and not shape_of(right):
                return self._power(left, right)
            return combine_deferred(sign, left, right)
        if isinstance(right, Terms):
            if sign in "/^":
                raise Fault(f"{describe(right)} follows {sign}; put a number there")
            if sign == "*":
                return self._multiply(left, right)
            return self._add(self._scale(-1.0, right) if sign == "-" else right, left)
        if not isinstance(left, Terms):
            return apply(sign, left, right)
        if sign == "^":
            return self._power(left, right)
        if sign in "+-":
            return self._add(left, apply("*", -1.0, right) if sign == "-" else right)
        return self._scale(apply("/", 1.0, right) if sign == "/" else right, left)

    def _scale(self, factor: Scalar, terms: Terms) -> Terms:
        if isinstance(factor, Formula):
            return self.collect((apply("*", factor, c), m) for c, m in terms.parts.items())
        with np.errstate(all="ignore"):
            return self.collect((c, m * factor) for c, m in terms.parts.items())

    def _add(self, terms: Terms, other: Scalar | Terms) -> Terms:
        if not isinstance(other, Terms) and terms.shape[0] == terms.shape[1]:
            other = self._scale(other, self.identity(terms.shape[0]))
        if not isinstance(other, Terms) or other.shape != terms.shape:
            raise Fault(f"it adds {describe(terms)} and {describe(other)}; make them alike")
        return self.collect([*other.parts.items(), *terms.parts.items()])

    def _pairs(self, left: Terms, right: Terms, join: Callable[[Matrix, Matrix], Matrix]) -> Terms:
        pairs = ((a, b) for a in left.parts.items() for b in right.parts.items())
        return self.collect((apply("*", c, d), join(m, n)) for (c, m), (d, n) in pairs)

    def _multiply(self, left: Scalar | Terms, right: Terms) -> Value:
        if not isinstance(left, Terms):
            return self._scale(left, right)
        if left.shape[1] != right.shape[0]:
            raise Fault(
                f"it multiplies {describe(left)} by {describe(right)}; "
                "match their sizes, or join subsystems with tensor(…)"
            )
        product = self._pairs(left, right, self._matrix_product)
        if product.shape != (1, 1):
            return product
        total: Scalar = 0.0
        for coefficient, matrix in product.parts.items():
            total = apply("+", total, apply("*", coefficient, finite(matrix[0, 0], "a product")))
        return total

    def _matrix_product(self, left: Matrix, right: Matrix) -> Matrix:
        multiplications = float(np.diff(right.indptr)[left.indices].sum())
        dense = left.shape[0] * left.shape[1] * right.shape[1] / 20
        entries = min(multiplications, left.shape[0] * right.shape[1])
        self.spend(min(multiplications, dense) + 30 * entries)
        if multiplications <= dense:
            return left @ right
        return sparse.csr_array(left.toarray() @ right.toarray())

    def _power(self, base: Value, exponent: Value) -> Value:
        rows, columns = shape_of(base)
        if (
            not isinstance(exponent, float)
            or exponent not in range(MAX_POWER + 1)
            or rows != columns
        ):
            raise Fault(f"raise only numbers, or operators to whole powers from 0 to {MAX_POWER}")
        result = base if exponent else self.identity(rows)
        for _ in range(int(exponent) - 1):
            result = self.combine("*", result, base)
        return result

    def adjoint(self, value: Value) -> Value:
        if isinstance(value, Deferred):
            return defer("dag", (value,), value.shape[::-1])
        if not isinstance(value, Terms):
            return apply("conj", value)
        return self.collect((apply("conj", c), m.conj().T) for c, m in value.parts.items())

    def tensor(self, left: Value, right: Value) -> Value:
        if not shape_of(left) or not shape_of(right):
            return self.combine("*", left, right)
        shape = tuple(np.multiply(shape_of(left), shape_of(right)).tolist())
        if max(shape) > MAX_DIMENSION:
            raise Fault(f"a tensor product exceeds dimension {MAX_DIMENSION:,}; use fewer factors")
        if isinstance(left, Terms) and isinstance(right, Terms):
            return self._pairs(left, right, self._kronecker)
        if max(shape) > MAX_DENSE_DIMENSION:
            raise Fault(
                f"a function in it exceeds dimension {MAX_DENSE_DIMENSION:,}; use fewer levels"
            )
        return defer("tensor", (left, right), shape)

    def _kronecker(self, left: Matrix, right: Matrix) -> Matrix:
        self.spend(30 * left.nnz * right.nnz + 30_000)
        return sparse.kron(left, right, format="csr")

    def unit(self, state: Value) -> Value:
        """A ket over its norm, or a matrix over its trace."""
        if isinstance(state, Deferred):
            raise Fault(
                f"the argument of unit cannot vary with {min(state.names)}; move that out of it"
            )
        if not isinstance(state, Terms):
            raise Fault("unit was given a number; give it a ket or a matrix")
        matrix = state.fixed("the argument of unit")
        size = float(np.linalg.norm(matrix.data)) if 1 in state.shape else matrix.trace()
        return self.combine("/", state, finite(size, "the norm"))

    def exponential(self, operator: Terms) -> Terms:
        from scipy.linalg import expm

        matrix = self.dense(operator, "exp")
        if np.abs(matrix).max() > 1e6:
            raise Fault("the operator in exp has entries above 1e6; scale it down")
        products = 8 + np.log2(1 + np.abs(matrix).sum(0).max())
        self.spend(products * len(matrix) ** 3 / 40)
        with np.errstate(all="ignore"):
            return self.constant(expm(matrix))

    def ground(self, operator: Value) -> Terms:
        """The eigenvector of the lowest eigenvalue, with its first large entry positive."""
        from scipy.linalg import eigh
        from scipy.sparse.linalg import ArpackError, eigsh

        if not isinstance(operator, Terms) or operator.shape[0] != operator.shape[1]:
            raise Fault(f"ground was given {describe(operator)}; give it an operator")
        matrix = operator.fixed("the argument of ground")
        size = abs(matrix).max()
        if not size or abs(matrix - matrix.conj().T).max() > 1e-9 * size:
            raise Fault("the operator in ground is zero or not Hermitian; give it a Hamiltonian")
        if matrix.shape[0] <= MAX_DENSE_DIMENSION:
            energies, states = eigh(self.dense(operator, "ground"), subset_by_index=(0, 1))
        else:
            self.spend(1000 * matrix.nnz)
            guess = np.random.default_rng(0).normal(size=matrix.shape[0])
            try:
                energies, states = eigsh(matrix, 2, which="SA", v0=guess, maxiter=300)
            except ArpackError:
                raise Fault("its ground state was not found; give that in a .npy file") from None
        if abs(energies[1] - energies[0]) < 1e-9 * size:
            raise Fault("the ground state is degenerate; write out the one that you mean")
        ket = states[:, energies.argmin()]
        leading = ket[np.argmax(abs(ket) > 0.5 * abs(ket).max())]
        return self.constant(ket[:, None] * abs(leading) / leading)

    def dense(self, operator: Terms, function: str) -> np.ndarray:
        rows, columns = operator.shape
        if rows != columns or rows > MAX_DENSE_DIMENSION:
            raise Fault(
                f"{function} was given {describe(operator)}; "
                f"give it an operator of dimension at most {MAX_DENSE_DIMENSION:,}"
            )
        self.spend(rows**3 / 5 + 50_000)
        return np.asarray(operator.fixed(f"an operator inside {function}").toarray())
