"""What the tests that run on every solver share."""

import numpy as np
import pytest
import torch

import dbctrl

every_solver = pytest.mark.parametrize("solver", ["kraus", "plain", "torchsde"])

I2, X, Y, Z = (dbctrl.pauli(letter) for letter in "IXYZ")
LOWER = (X - 1j * Y) / 2
UP = torch.tensor([1, 0], dtype=torch.complex128)
PLUS = torch.tensor([1, 1], dtype=torch.complex128) / 2**0.5


def assert_close(found, expected, atol):
    expected = expected if isinstance(expected, torch.Tensor) else np.asarray(expected)
    found, expected = (torch.as_tensor(x).detach().numpy() for x in (found, expected))
    np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), rtol=0, atol=atol)


def mean_and_error(samples):
    """Over the first axis."""
    return samples.mean(0), samples.std(0) / len(samples) ** 0.5


def assert_mean(samples, expected):
    """The mean over the first axis is within four standard errors of `expected`."""
    mean, error = mean_and_error(samples)
    assert ((mean - torch.as_tensor(expected)).abs() <= 4 * error).all(), (mean, error, expected)


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def as_matrices(states, ket):
    return states[..., :, None] * states[..., None, :].conj() if ket else states


def assert_physical(matrices, atol=1e-12):
    assert_close(matrices.diagonal(dim1=-2, dim2=-1).sum(-1), 1, atol)
    assert_close(matrices - matrices.mH, 0, atol)
    assert torch.linalg.eigvalsh(matrices).min() >= -atol


class Leaky(dbctrl.Controller):
    """A nonlinear controller with a memory, which feeds the first record to every control."""

    memory_size = 1

    def __init__(self, system, gain=3.0):
        super().__init__()
        self.controls = system.controls
        self.gains = torch.nn.Parameter(gain / torch.arange(1.0, 1 + len(self.controls)).double())

    def forward(self, samples, memory):
        rows = []
        for sample in samples[..., :1].unbind(1):
            memory = 0.8 * memory + sample
            rows.append(torch.tanh(3 * memory) * self.gains)
        return torch.stack(rows, 1), memory
