"""What a controller does with its filter's prediction: a steering rule, and a correction to it."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import linear

from dbctrl.solvers.compiled.networks.filter.steering import WIDEST

TUNING = ("gain", "caution", "nudge", "push", "threshold", "record_gain")
NO_RULE = (0.0, 1.0, 0.0, 0.0, 1.0, 0.0)


class FilterLaw(NamedTuple):
    """The amplitudes as a function of the predicted state and of x, the newest sample, scaled.

    `readout` gives a perceptron's first layer, a direct term for each control, a fidelity F, and
    for each control the slope s and the curvature c of a Lyapunov function. With s′ = s + nudge ×
    min(c, 0) and c′ = max(c, 0), the rule is Newton's step, limited to a quarter turn, and a push:

        θ = s′ / √(c′² + caution² + (2s′/π)²)
        r = clip(−gain × reach × θ + push × stride × max(1 − F/threshold, 0) + record_gain × x₀ s)

    The perceptron's outputs o then correct it:

        u = clip((1 + o_last) r + steady × o₀ + proportional × (direct + Σ_k x_k o_k))

    A phase has no rule. It is the angle of the point (s + o_last, u), and so can wind with no jump.
    """

    readout: Tensor  # [hidden + 1 + 3 × control, d²]
    biases: Tensor  # [period, the same]; the last row serves all later periods
    hidden_weight: Tensor
    hidden_bias: Tensor
    head_weight: Tensor  # [(2 + input) × control, hidden]
    head_bias: Tensor
    input_scale: Tensor  # [input]
    scales: (
        Tensor  # [(steady, proportional, reach, stride, least u, largest u, is a phase), control]
    )
    tuning: Tensor  # [trajectory or 1, the numbers of `TUNING`]

    def __call__(
        self,
        state: Float[Tensor, "batch entry"],
        inputs: Float[Tensor, "batch input"],
        bias: Float[Tensor, "*rows reading"],
        outputs: Float[Tensor, "batch output"] | None = None,
    ) -> Float[Tensor, "batch control"]:
        """Given `outputs` stand in for the perceptron's."""
        steady, proportional, reach, stride, low, high, is_phase = self.scales
        size, controls, x = self.hidden_bias.shape[0], low.shape[0], inputs / self.input_scale
        readings = (linear(state, self.readout) + bias).split(
            [size, controls, 1, controls, controls], 1
        )
        first, direct, fidelity, slope, curvature = readings
        gain, caution, nudge, push, threshold, record_gain = self.tuning.split(1, 1)

        convex = curvature.clamp(min=0)
        nudged = slope + nudge * curvature.clamp(max=0)
        angle = nudged / (convex.square() + caution.square() + (nudged / WIDEST).square()).sqrt()
        rule = push * stride * (1 - fidelity / threshold).clamp(min=0) - gain * reach * angle
        if x.shape[1]:
            rule = rule + record_gain * x[:, :1] * slope
        rule = rule.clamp(low, high)
        if not size:
            return rule

        if outputs is None:
            second = linear(first.tanh(), self.hidden_weight, self.hidden_bias).tanh()
            outputs = linear(second, self.head_weight, self.head_bias)
        outputs = outputs.unflatten(1, (-1, controls))
        response = direct + (outputs[:, 1:-1] * x[..., None]).sum(1)
        amplitudes: Tensor = (
            (1 + outputs[:, -1]) * rule + steady * outputs[:, 0] + proportional * response
        )
        phases = torch.atan2(amplitudes, torch.where(is_phase > 0, slope + outputs[:, -1], 1))
        return torch.where(is_phase > 0, phases, amplitudes).clamp(low, high)
