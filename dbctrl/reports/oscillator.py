"""An oscillator within a system: its quadratures, its photon number and its Wigner function."""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Complex
from torch import Tensor

from dbctrl.model.convert import to_numpy
from dbctrl.model.measurement import Gate
from dbctrl.model.operators import annihilation, dagger, tensor
from dbctrl.model.structure import Layout
from dbctrl.model.system import System
from dbctrl.reports.plots import canvas, png

_FEWEST_LEVELS, _LARGEST_SYSTEM = 4, 1024
_POINTS = 161  # along each axis of the picture


class Oscillator(NamedTuple):
    """The middle factor of levels [before, levels, after]. x = (a + a†)/√2."""

    before: int
    levels: int
    after: int

    @classmethod
    def of(cls, system: System) -> Self | None:
        """The first factor on which an operator has the entries √n of a or a†."""
        if system.dimension > _LARGEST_SYSTEM:
            return None
        stacks = [system.operators, system.controls, system.drives, system.hamiltonian[None]]
        stacks += [step.operators for step in system.operations if isinstance(step, Gate)]
        for operator in (one for s in stacks if len(s) for one in s.detach().to_dense().split(1)):
            layout = Layout.of(operator)
            if layout.order is None and (levels := layout.shape[1]) >= _FEWEST_LEVELS:
                sizes = layout.blocks(operator).abs().amax((0, 1, 2)).cpu()
                ratios = (sizes + sizes.T).diagonal(1) / torch.arange(1, levels).sqrt()
                if ratios[0] > 0 and ratios.allclose(ratios[0], 1e-5, 0):
                    return cls(*layout.shape)
        return None

    def observables(self) -> dict[str, Tensor]:
        a = annihilation(self.levels)
        own = {"⟨x⟩": a + dagger(a), "⟨p⟩": 1j * (dagger(a) - a)}
        own = {name: each / 2**0.5 for name, each in own.items()} | {"⟨N⟩": dagger(a) @ a}
        return {n: tensor(torch.eye(self.before), o, torch.eye(self.after)) for n, o in own.items()}

    def mean_state(self, states: Tensor) -> Complex[Tensor, "n n"]:
        """Its own, over a batch. Kets may have a reference qubit on their left."""
        if states.ndim == 3:
            return torch.einsum("aibajb->ij", states.mean(0).reshape(*self, *self))
        kets = states.reshape(-1, self.levels, self.after)
        return torch.einsum("aib,ajb->ij", kets, kets.conj()) / len(states)


def wigner(rho: np.ndarray, points: np.ndarray) -> np.ndarray:
    """W(x, p) = ∫ ⟨x − y|ρ|x + y⟩ exp(2ipy) dy / π at the points, [x, p]."""
    edge = math.sqrt(2 * len(rho)) + 5  # where the highest level's wave function has ended
    y = np.linspace(-edge, edge, math.ceil(edge * (edge + abs(points).max())) | 1)
    x = points[:, None] + y
    waves = [0 * x, np.exp(-x * x / 2) / math.pi**0.25]
    for n in range(1, len(rho)):
        waves.append((math.sqrt(2) * x * waves[-1] - math.sqrt(n - 1) * waves[-2]) / math.sqrt(n))
    ahead = np.stack(waves[1:], -1)
    kernel = ((ahead[:, ::-1] @ rho) * ahead).sum(-1)
    return np.asarray((kernel @ np.exp(2j * np.outer(y, points))).real * (y[1] - y[0]) / math.pi)


def wigner_plot(states: dict[str, Tensor]) -> bytes:
    """A panel for each density matrix, under its title."""
    matrices = [np.nan_to_num(to_numpy(rho)) for rho in states.values()]
    filled = max(np.searchsorted(rho.diagonal().real.cumsum(), 0.97) for rho in matrices)
    edge = math.sqrt(2 * filled + 1) + 1.5
    with canvas(3.4) as figure:
        panels = figure.subplots(1, len(states), sharey=True, squeeze=False)[0]
        for axes, title, rho in zip(panels, states, matrices, strict=True):
            values = wigner(rho, np.linspace(-edge, edge, _POINTS)).T
            top, extent = abs(values).max() or 1.0, (-edge, edge) * 2
            image = axes.imshow(
                values, "RdBu_r", vmin=-top, vmax=top, origin="lower", extent=extent
            )
            axes.set(title=title, xlabel="x")
            axes.grid(False)
            figure.colorbar(image, ax=axes, shrink=0.7)
        panels[0].set_ylabel("p")
        return png(figure)
