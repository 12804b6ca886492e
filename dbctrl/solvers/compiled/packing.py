"""Writing a model as the tables of nonzero entries that the kernels read."""

import numpy as np
import torch
from torch import Tensor

from dbctrl.model.operators import dagger, multiply
from dbctrl.model.states import join
from dbctrl.solvers.base import Model
from dbctrl.solvers.compiled.layout import Problem, entry_dtype
from dbctrl.solvers.compiled.tensors import lanes, padded


def _entries(*stacks: Tensor) -> tuple[np.ndarray, Tensor]:
    """The entries of all the operators, numbered through, and their values as a tensor.

    An operator that needs gradients has a gradient at its zeros too, so it keeps them.
    """
    places, values, first = [], [], 0
    for stack in stacks:
        if stack.is_sparse:
            where, found = stack.indices(), stack.values()
        else:
            where = ((stack != 0) | stack.requires_grad).nonzero().T
            found = stack[tuple(where)]
        places.append(where.numpy() + np.array([[first], [0], [0]]))
        values.append(found)
        first += len(stack)
    term, row, column = np.concatenate(places, 1)
    order = np.lexsort((column, row))
    value = torch.cat(values)[torch.from_numpy(order)]
    table = np.zeros(len(order), _ENTRY[value.dtype])
    table["row"], table["column"], table["term"] = row[order], column[order], term[order]
    table["value"] = value.detach().resolve_conj().numpy()
    return table, value


_ENTRY = {torch.complex64: entry_dtype(np.float32), torch.complex128: entry_dtype(np.float64)}


def _kraus_operators(model: Model) -> list[Tensor]:
    """The operators of which M is a weighted sum, in the order of `kernels.measurement`."""
    d, operators = model.dimension, list(model.operators)
    diagonal, ones = torch.arange(d).expand(2, d), torch.ones(d, dtype=model.dtype)
    terms = [torch.sparse_coo_tensor(diagonal, ones, (d, d), check_invariants=False)]
    if model.eigenvalues is None:
        terms += [multiply(dagger(c), c) for c in operators]
        for k, c in enumerate(operators[: model.records]):
            terms += [c, multiply(c, c)]
            terms += [multiply(c, other) + multiply(other, c) for other in operators[:k]]
    return [join(term[None]) for term in terms]


def _pattern(d: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    present = np.zeros((d, d), bool)
    present[rows, columns] = True
    return np.column_stack([present.sum(1), np.argsort(~present, 1, kind="stable")])


def _patterns(
    model: Model, hamiltonian: np.ndarray, kraus: np.ndarray, c: np.ndarray
) -> np.ndarray:
    """In the order of `kernels.density`. If no channel loses any signal, none has a pattern."""
    if model.ket:
        return np.zeros((0, 0, 0), np.uint32)
    d = model.dimension
    places = [tuple(np.indices((d, d))), (hamiltonian["row"], hamiltonian["column"])]
    lossy = bool((model.efficiencies < 1).any())
    for table in (kraus, *(c[c["term"] == k] for k in range(len(model.operators) * lossy))):
        places += [(table["row"], table["column"]), (table["column"], table["row"])]
    return np.stack([_pattern(d, *place) for place in places]).astype(np.uint32)


def pack(model: Model) -> tuple[Problem, Tensor]:
    """The model's tables, and the entries of its Hamiltonian as a differentiable tensor."""
    hamiltonian, values = _entries(model.hamiltonian, model.generators)
    operators, kraus = _entries(model.operators)[0], _entries(*_kraus_operators(model))[0]
    eigenvalues = model.rates.new_zeros(0, 0) if model.eigenvalues is None else model.eigenvalues
    problem = Problem(
        dimension=model.dimension,
        substeps=model.substeps,
        records=model.records,
        step=model.step,
        tolerance=torch.finfo(model.real).eps / 4,
        hamiltonian=hamiltonian,
        operators=operators,
        kraus=kraus,
        observables=_entries(model.observables)[0],
        eigenvalues=eigenvalues.contiguous().numpy(),
        patterns=_patterns(model, hamiltonian, kraus, operators),
        found=None,
        strengths=None,
        efficiencies=None,
    )
    return problem, values


def for_batch(problem: Problem, model: Model, batch: int) -> Problem:
    """The tables with each trajectory's rates and efficiencies."""
    strengths, efficiencies = (
        padded(values.detach().expand(batch, -1), model.real).T.contiguous().numpy()
        for values in (model.rates * model.step, model.efficiencies)
    )
    found = np.empty(
        (strengths.shape[1] // lanes(model.real), *problem.patterns.shape[1:]), np.uint32
    )
    return problem._replace(found=found, strengths=strengths, efficiencies=efficiencies)
