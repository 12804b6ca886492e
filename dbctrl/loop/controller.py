"""What the sampled loop asks of a controller."""

from collections.abc import Callable
from typing import Protocol, TypeVar, runtime_checkable

import torch
from jaxtyping import Float
from torch import Tensor, nn

from dbctrl.loop.plant import Plant
from dbctrl.loop.run import Carry
from dbctrl.model.terms import shallow_copy
from dbctrl.solvers.base import Advance, Block, Solver

_Module = TypeVar("_Module")
Samples = Float[Tensor, "batch period channel"]
Memory = Float[Tensor, "batch memory"]
# From a block with only the drives' coefficients: the new carry, the results and the amplitudes.
CompiledLoop = Callable[[Carry, Block], tuple[Carry, Advance, Tensor]]


class Controller(nn.Module):
    """Turns samples of the record into control amplitudes.

    The loop hands over samples that are already late, in blocks of any length, and zeros until the
    first one arrives. Row k of the result may depend on rows up to k of `samples` and on `memory`.
    Any `nn.Module` with `initial_state` and `forward` will do; this class is a convenience.

    Attributes:
        controls: the operators that the amplitudes multiply, [control, d, d].
        memory_size: the numbers kept between calls, for each trajectory.

    Example:
        >>> class Proportional(dbctrl.Controller):
        ...     def forward(self, samples, memory):
        ...         return -20 * samples, memory
        >>> X, Y, Z = map(dbctrl.pauli, "XYZ")
        >>> system = dbctrl.System(X, [dbctrl.Channel(Z)], controls=[Y])
        >>> run = dbctrl.simulate(system, [1, 0], 0.1, 0.01, controller=Proportional(), limit=10)
        >>> run.amplitudes.shape
        torch.Size([1, 10, 1])
    """

    controls: Tensor
    memory_size: int = 0

    def initial_state(self, batch: int) -> Tensor:
        """The memory before the first period: zeros [batch, memory_size]."""
        like = first_real_tensor(self)
        size = (batch, self.memory_size)
        return torch.zeros(size) if like is None else like.new_zeros(size)

    def forward(self, samples: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """[batch, period, channel] → amplitudes [batch, period, control], and the next memory."""
        raise NotImplementedError

    def compiled_loop(self, solver: Solver, limits: Tensor) -> CompiledLoop | None:
        """This controller and a compiled step in one call, if that gives the same results."""
        return None


@runtime_checkable
class Law(Protocol):
    """Feedback that becomes a controller once it knows its plant."""

    def sampled(self, plant: Plant) -> Controller: ...


ControllerLike = nn.Module | Law


def first_real_tensor(module: nn.Module) -> Tensor | None:
    """A weight or buffer that shows the module's precision and device."""
    tensors = (*module.parameters(), *module.buffers())
    return next((tensor for tensor in tensors if tensor.is_floating_point()), None)


def without_kernels(module: _Module) -> _Module:
    """A controller with the same weights whose built-in parts run in plain PyTorch."""
    if not isinstance(module, nn.Module) or not any(
        getattr(type(part), "fused", False) and part.fused for part in module.modules()
    ):
        return module
    other = shallow_copy(module)
    other._modules = {name: without_kernels(part) for name, part in module._modules.items()}
    if hasattr(type(module), "fused"):
        setattr(other, "fused", False)  # noqa: B010
    return other
