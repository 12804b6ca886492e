"""Each library's way to run a case.

A runner maps a seed to each trajectory's final ⟨observable⟩, or to the gradient of their mean.
"""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch

import dbctrl
from benchmarks.cases import Case

Runner = Callable[[int], np.ndarray]
DEFAULT = "dense, normalising"  # what dynamiqs does with arrays and a plain Rouchon1(dt)


class Entrant(NamedTuple):
    library: str
    method: str
    double: bool
    build: Callable[[], Runner]


def _torch_system(case: Case) -> tuple[Any, Any]:
    hamiltonian = case.hamiltonian
    if case.gradient:
        hamiltonian = torch.tensor(hamiltonian.toarray(), requires_grad=True)
    channels = [dbctrl.Channel(jump, efficiency=case.efficiency) for jump in case.jumps]
    return dbctrl.System(hamiltonian, channels), hamiltonian


def _result(case: Case, values: torch.Tensor, hamiltonian: Any) -> np.ndarray:
    if case.gradient:
        (values,) = torch.autograd.grad(values.mean(), hamiltonian)
    return values.resolve_conj().numpy()


def ours(case: Case, double: bool = False, solver: str = "kraus") -> Runner:
    system, hamiltonian = _torch_system(case)
    dtype = torch.complex128 if double else torch.complex64
    options = {"save_every": case.steps, "dtype": dtype, "solver": solver, "progress": False}
    options |= {"substeps": 1, "save_records": False}

    def run(seed: int) -> np.ndarray:
        sizes = (case.duration, case.step, case.trajectories)
        result = dbctrl.simulate(system, case.start, *sizes, seed, [case.observable], **options)
        return _result(case, result.expect[:, -1, 0], hamiltonian)

    return run


class _PlainSDE(torch.nn.Module):
    """The Stratonovich equation as one would write it for torchsde, with nothing from dbctrl."""

    noise_type, sde_type = "general", "stratonovich"

    def __init__(self, case: Case, hamiltonian: torch.Tensor) -> None:
        super().__init__()
        jumps = torch.tensor(np.array([jump.toarray() for jump in case.jumps])).cfloat()
        self.seen, self.lost = jumps * case.efficiency**0.5, jumps * (1 - case.efficiency) ** 0.5
        decay = (jumps.mH @ jumps + self.seen @ self.seen).sum(0) / 2
        self.generator = -0.5j * (hamiltonian + hamiltonian.mH) - decay
        self.d = case.dimension

    def rho(self, y: torch.Tensor) -> torch.Tensor:
        return torch.view_as_complex(y.reshape(-1, 1, self.d, self.d, 2))

    def _tangent(self, half: torch.Tensor, rho: torch.Tensor) -> torch.Tensor:
        change = half + half.mH
        return torch.view_as_real(change - _trace(change) * rho).flatten(2)

    def f_and_g(self, t: torch.Tensor, y: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        rho = self.rho(y)
        kicks = self.seen @ rho
        others = 2 * _trace(kicks) * kicks + self.lost @ rho @ self.lost.mH / 2
        drift = self.generator @ rho + others.sum(1, keepdim=True)
        return self._tangent(drift, rho)[:, 0], self._tangent(kicks, rho).mT


def _trace(matrices: torch.Tensor) -> torch.Tensor:
    return matrices.diagonal(dim1=-2, dim2=-1).sum(-1).real[..., None, None]


def _torchsde(case: Case) -> Runner:
    import torchsde

    hamiltonian = torch.tensor(case.hamiltonian.toarray()).cfloat().requires_grad_(case.gradient)
    observable = torch.tensor(case.observable.toarray()).cfloat()
    start = torch.view_as_real(torch.tensor(np.outer(case.start, case.start)).cfloat()).flatten()
    times, size = torch.tensor([0, case.duration]), (case.trajectories, len(case.jumps))

    def run(seed: int) -> np.ndarray:
        sde = _PlainSDE(case, hamiltonian)
        noise = torchsde.BrownianInterval(*times, size, torch.float32, entropy=seed, dt=case.step)
        ys = torchsde.sdeint(sde, start.repeat(size[0], 1), times, noise, "heun", dt=case.step)
        return _result(case, _trace(observable @ sde.rho(ys[-1])).flatten(), hamiltonian)

    return run


def _dynamiqs(case: Case, layout: str, normalize: bool, gradient: str | None) -> Runner:
    import dynamiqs as dq
    import jax

    def convert(matrix: Any) -> Any:
        return dq.asqarray(matrix.toarray().astype(np.complex64), layout=getattr(dq, layout))

    jumps, observable = [convert(jump) for jump in case.jumps], convert(case.observable)
    start, times = case.start.astype(np.complex64)[:, None], (0.0, case.duration)
    options = {"exp_ops": [observable], "method": dq.method.Rouchon1(case.step, normalize)}
    options |= {"save_states": False, "gradient": gradient and getattr(dq.gradient, gradient)()}

    def values(hamiltonian: Any, seed: int) -> Any:
        keys = jax.random.split(jax.random.key(seed), case.trajectories)
        if case.ket:
            result = dq.dssesolve(hamiltonian, jumps, start, times, keys, **options)
        else:
            etas = [case.efficiency] * len(jumps)
            result = dq.dsmesolve(hamiltonian, jumps, etas, start, times, keys, **options)
        return result.expects[:, 0, -1].real

    if case.gradient:
        slope = jax.jit(jax.grad(lambda h, seed: values((h + h.conj().T) / 2, seed).mean()))
        dense = jax.numpy.asarray(case.hamiltonian.toarray())
        return lambda seed: np.asarray(slope(dense, seed)).conj()
    compiled, hamiltonian = jax.jit(values), convert(case.hamiltonian)
    return lambda seed: np.asarray(compiled(hamiltonian, seed))


def _qutip(case: Case, method: str) -> Runner:
    import qutip

    hamiltonian, observable, *jumps = (
        qutip.Qobj(matrix.toarray() if case.dimension <= 4 else matrix)
        for matrix in (case.hamiltonian, case.observable, *case.jumps)
    )
    start, eta = qutip.Qobj(case.start), case.efficiency
    options = {"dt": case.step, "method": method, "keep_runs_results": True, "progress_bar": False}
    options |= {"map": "parallel", "num_cpus": os.cpu_count()}
    if case.ket:
        solver = qutip.SSESolver(hamiltonian, jumps, False, options=options)
    else:
        seen, lost = ([share**0.5 * jump for jump in jumps] for share in (eta, 1 - eta))
        solver = qutip.SMESolver(hamiltonian, seen, False, c_ops=lost, options=options)
    count = min(case.trajectories, 256)  # it runs them one by one, so its time is linear in them

    def run(seed: int) -> np.ndarray:
        result = solver.run(start, [0, case.duration], count, e_ops=[observable], seeds=seed)
        return np.array(result.runs_expect[0])[:, -1].real

    return run


def peers(case: Case, quick: bool = False) -> Iterator[Entrant]:
    """Every way that might be a peer's fastest. QuTiP has no gradients and no single precision.

    A quick run keeps each one's fastest, and leaves out those that are far behind.
    """
    # Its normalising factor is a dense matrix, which would undo the sparse layout.
    forms = [] if case.ket or quick else [("dense", True), ("dense", False)]
    for layout, normalize in [*forms, ("dia", False)]:
        gradient = "Direct" if case.gradient else None  # the fastest, at the most memory
        method = DEFAULT if normalize else f"{layout}, not normalising"
        build = functools.partial(_dynamiqs, case, layout, normalize, gradient)
        yield Entrant("dynamiqs", method, False, build)
    if not case.gradient and (case.dimension >= 32 or not quick):
        for method in ["rouchon"] if quick else ["euler", "rouchon"]:
            yield Entrant("QuTiP", method, True, functools.partial(_qutip, case, method))
    if not case.ket and not quick:
        yield Entrant("torchsde", "Heun", False, functools.partial(_torchsde, case))
