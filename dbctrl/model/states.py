"""Stacks of operators, dense or sparse, acting on batches of kets or density matrices."""

import math

import torch
from jaxtyping import Complex, Float, Inexact
from torch import Tensor

from dbctrl.model.operators import dagger, expectation, trace

States = Complex[Tensor, "batch d"] | Complex[Tensor, "batch d d"]
Kets = Complex[Tensor, "batch d"]
Operators = Complex[Tensor, "n d d"] | Complex[Tensor, "#batch n d d"]  # shared, or one set each
Weights = Inexact[Tensor, "#batch n"]


def join(*stacks: Tensor) -> Tensor:
    """Concatenate stacks of operators, sparsely if all that hold any are sparse."""
    filled = [stack for stack in stacks if len(stack)] or [stacks[0]]
    if all(stack.is_sparse for stack in filled):
        return torch.cat(filled).coalesce()
    return torch.cat([stack.to_dense() for stack in filled])


def act(operators: Operators, kets: Kets) -> Complex[Tensor, "batch n d"]:
    """Each operator on each ket."""
    if operators.ndim == 4:
        return (operators * kets[:, None, None]).sum(-1)
    if not operators.is_sparse:
        return torch.einsum("nij,bj->bni", operators, kets)
    count, d, _ = operators.shape
    which, rows, columns = operators.indices()
    products = operators.values() * kets[:, columns]
    result = kets.new_zeros(len(kets), count * d).index_add(1, which * d + rows, products)
    return result.view(len(kets), count, d)


class StateForm:
    """How a batch of states is held. Another kind of state is one more subclass."""

    def shape(self, dimension: int) -> tuple[int, ...]:
        raise NotImplementedError

    def expect(self, operators: Operators, states: Tensor) -> Float[Tensor, "batch n"]:
        """Re⟨O⟩."""
        raise NotImplementedError

    def transform(self, operator: Inexact[Tensor, "#batch d *columns"], states: Tensor) -> Tensor:
        """Mψ or MρM†. An operator [batch, d] is the diagonal of M."""
        raise NotImplementedError

    def populations(self, states: Tensor) -> Float[Tensor, "batch d"]:
        raise NotImplementedError

    def normalise(self, states: Tensor) -> Tensor:
        raise NotImplementedError

    def __reduce__(self) -> str:  # a copy of a module keeps the one instance
        return type(self).__name__.lstrip("_").upper()


class _Kets(StateForm):
    def shape(self, dimension: int) -> tuple[int, ...]:
        return (dimension,)

    def expect(self, operators: Operators, states: Tensor) -> Tensor:
        return (states.conj()[:, None] * act(operators, states)).sum(-1).real

    def transform(self, operator: Tensor, states: Tensor) -> Tensor:
        if operator.ndim == 2:
            return operator * states
        if len(operator) == 1:
            return states @ operator[0].T
        return (operator @ states[..., None])[..., 0]

    def populations(self, states: Tensor) -> Tensor:
        return torch.view_as_real(states.resolve_conj()).square().sum(2)

    def normalise(self, states: Tensor) -> Tensor:
        return states / self.populations(states).sum(1, keepdim=True).sqrt()


class _Matrices(StateForm):
    def shape(self, dimension: int) -> tuple[int, ...]:
        return (dimension, dimension)

    def expect(self, operators: Operators, states: Tensor) -> Tensor:
        if not operators.is_sparse:
            return expectation(operators, states[:, None])
        which, rows, columns = operators.indices()
        terms = (operators.values() * states[:, columns, rows]).real
        return terms.new_zeros(len(states), len(operators)).index_add(1, which, terms)

    def transform(self, operator: Tensor, states: Tensor) -> Tensor:
        if operator.ndim == 2:
            return operator[:, :, None] * operator[:, None, :].conj() * states
        return operator @ states @ dagger(operator)

    def populations(self, states: Tensor) -> Tensor:
        return states.diagonal(0, 1, 2).real

    def normalise(self, states: Tensor) -> Tensor:
        states = states + dagger(states)
        return states / trace(states).real[:, None, None]


KETS, MATRICES = _Kets(), _Matrices()


def form_of(states: States) -> StateForm:
    return KETS if states.ndim == 2 else MATRICES


def expect(operators: Operators, states: States) -> Float[Tensor, "batch n"]:
    return form_of(states).expect(operators, states)


def transform(operator: Inexact[Tensor, "#batch d *columns"], states: States) -> States:
    return form_of(states).transform(operator, states)


def populations(states: States) -> Float[Tensor, "batch d"]:
    return form_of(states).populations(states)


def normalise(states: States) -> States:
    return form_of(states).normalise(states)


def weighted(weights: Tensor, operators: Tensor) -> Tensor:
    """Σ_n weights[..., n] operators[n]; operators [batch, n, d, d] go with weights [batch, n]."""
    if operators.ndim == 4:
        return (weights[..., None, None] * operators).sum(1)
    return torch.tensordot(weights.to(operators.dtype), operators, 1)


def weighted_action(weights: Weights, operators: Operators, kets: Kets) -> Kets:
    """Σ_n weights[b, n] operators[n] ψ_b, with no matrix formed."""
    return (weights[..., None] * act(operators, kets)).sum(1)


def exponential_action(weights: Weights, operators: Operators, kets: Kets, bound: float) -> Kets:
    """exp(Σ weights × operators) ψ by its series, given a bound on the exponent's norm."""
    pieces = max(1, math.ceil(bound))
    for _ in range(pieces):
        term, order, size = kets, 0, 1.0
        while size > torch.finfo(kets.dtype).eps:
            order += 1
            term = weighted_action(weights, operators, term) / (order * pieces)
            kets, size = kets + term, size * bound / (order * pieces)
    return kets
