"""Unbiased gradients through clicks and outcomes, which do not move when a parameter does.

With p_k the probability of the k-th draw and b any number that does not depend on the draws,

    ∇E[c] = E[∇c + (c − b) Σ_k ∇log p_k],   over the draws before c.

Multiplying c − b by the likelihood ratio Π p_k / p_k(detached), whose value is 1, gives autograd
that sum at every order (Foerster et al., arXiv:1802.05098).
"""

import dataclasses
from typing import cast

import torch
from jaxtyping import Float
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from dbctrl.detection.kinds import jumping
from dbctrl.errors import warn
from dbctrl.loop.run import Carry, Run
from dbctrl.model.system import System

_LONGEST = 2048  # periods; the regression below takes their square
_STEEPEST = 1.5  # a cost that follows an earlier one more steeply is an accident of a small batch
# A ket holds its ratio in its norm, which a run that starts from it would divide out.
_ends = WeakTensorKeyDictionary()


def likelihood_ratios(draws: Float[Tensor, "batch draw"]) -> Float[Tensor, "batch draw"]:
    """From each draw's log-probability to the ratio of all draws up to it."""
    return (draws - draws.detach()).cumsum(1).exp()


def reweighted(values: Tensor, ratios: Tensor) -> Tensor:
    """The same values, whose mean has an unbiased gradient. b is the other trajectories' mean."""
    ratios = ratios.view(*ratios.shape, *[1] * (values.ndim - ratios.ndim))
    fixed = values.detach().nan_to_num(0, 0, 0)
    others = (fixed.sum(0) - fixed) / max(len(values) - 1, 1)
    return values * ratios + others * (1 - ratios)


def with_likelihood_ratios(run: Run, saved: list[int]) -> Run:
    """`saved` are the periods done at each saved time."""
    if run._draws is None or not run._draws.requires_grad:
        return run
    ratios = likelihood_ratios(run._draws)
    kets = run.final_state.ndim == 2

    def states(values: Tensor, ratios: Tensor) -> Tensor:  # what is linear in ρ is square in ψ
        return values * ratios[..., None].sqrt() if kets else reweighted(values, ratios)

    final = states(run.final_state, ratios[:, -1])
    if kets:
        _ends[final] = Carry(run.final_state, drawn=run._draws.sum(1))
    return dataclasses.replace(
        run,
        expect=reweighted(run.expect, ratios[:, saved]),
        records=None if run.records is None else reweighted(run.records, ratios[:, 1:]),
        amplitudes=reweighted(run.amplitudes, ratios[:, :-1]),
        final_state=final,
        states=None if run.states is None else states(run.states, ratios[:, saved]),
        _pathwise=run,
    )


def with_earlier_draws(state: Tensor) -> Carry:
    """A start, with the draws that led to it if it is the final ket of another run."""
    return cast(Carry, _ends.get(state, Carry(state)))


def warn_of_zero_rates(system: System) -> None:
    """A click that cannot happen is never drawn, so its share of the gradient is missing."""
    for channel in (system.rows[k] for k in jumping(system)) if torch.is_grad_enabled() else ():
        for name in ("dark_rate",) if channel.varies else ("rate", "dark_rate"):
            values = getattr(channel, name)
            if values.requires_grad and not values.all():
                warn(
                    f"a counted channel has {name}=0, where it gives no click and the gradient "
                    f"for that {name} is wrong; start from a small positive value"
                )


def control_variate(
    costs: Float[Tensor, "batch period"], draws: Float[Tensor, "batch period"]
) -> Float[Tensor, " period"]:
    """Zeros, whose gradient has no mean and takes variance out of that of the mean `costs`.

    A trajectory that is costly before a draw tends to be so after it, whatever is drawn. Each half
    of the batch lends the other the slope of that regression, as a better b.
    """
    batch, periods = costs.shape
    total = costs.new_zeros(periods)
    if batch < 16 or periods > _LONGEST:
        return total
    halves, scores = costs.detach().chunk(2), (draws - draws.detach())[:, 1:].chunk(2)
    for mine, theirs, score in zip(halves, halves[::-1], scores, strict=True):
        centre = theirs.mean(0)
        covariance = (theirs - centre).T @ (theirs - centre)
        spread = covariance.diagonal()[:, None].clamp(min=torch.finfo(costs.dtype).tiny)
        slopes = (covariance / spread).clamp(-_STEEPEST, _STEEPEST).triu(1)[:-1]
        total = total - ((mine - centre)[:, :-1] * score).sum(0) @ slopes
    return total / batch
