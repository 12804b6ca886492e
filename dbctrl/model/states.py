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


def expect(operators: Operators, states: States) -> Float[Tensor, "batch n"]:
    """Re⟨O⟩."""
    if states.ndim == 2:
        return (states.conj()[:, None] * act(operators, states)).sum(-1).real
    return expectation(operators, states[:, None])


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


def transform(operator: Inexact[Tensor, "#batch d *columns"], states: States) -> States:
    """Mψ or MρM†. An operator [batch, d] is the diagonal of M."""
    if operator.ndim == 2:
        if states.ndim == 2:
            return operator * states
        return operator[:, :, None] * operator[:, None, :].conj() * states
    if states.ndim == 2:
        return (operator @ states[..., None])[..., 0]
    return operator @ states @ dagger(operator)


def populations(states: States) -> Float[Tensor, "batch d"]:
    if states.ndim == 2:
        return torch.view_as_real(states.resolve_conj()).square().sum(2)
    return states.diagonal(0, 1, 2).real


def normalise(states: States) -> States:
    if states.ndim == 2:
        return states / populations(states).sum(1, keepdim=True).sqrt()
    states = states + dagger(states)
    return states / trace(states).real[:, None, None]
