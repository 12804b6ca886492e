"""The expectations that a network on a filter reads."""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from dbctrl.controllers.filter.prediction import (
    control_generators,
    to_coordinates,
    to_matrices,
    typical_kraus,
)
from dbctrl.controllers.typical import Typical
from dbctrl.detection.kinds import jumping
from dbctrl.model.operators import anticommutator, commutator, dagger
from dbctrl.model.system import System

MOST_FEATURES = 128
_INDEPENDENT = 1e-6


def relevant_operators(
    system: System, typical: Typical, cost: Complex[Tensor, "seed d d"], most: int = MOST_FEATURES
) -> Float[Tensor, "feature entry"]:
    """Orthonormal, traceless operators in the order of their bearing on the cost and the record.

    They span the cost and the measured operators, then all that those come to depend on through
    one more measurement, period of free motion or control, and so on (a Krylov space). For a small
    system that is all of the state that can ever matter; for a large one the first `most`.
    """
    d, jumps = system.dimension, typical.jumps
    measured, decay = jumps[system.monitored], (dagger(jumps) @ jumps).sum(0) / 2
    if not system.diffusive or system.operators_vary:  # any quadrature may be read
        measured = torch.cat([measured, 1j * measured])
    steady = typical.hamiltonian.to_dense()[None]
    generators = [control_generators(system, 1.0), steady, system.drives]
    kraus = torch.cat([jumps[jumping(system)], *map(typical_kraus, system.operations)])
    motions, measured, kraus = _unit(torch.cat(generators)), _unit(measured), _unit(kraus)
    scale = float(torch.linalg.matrix_norm(decay)) or 1.0

    def successors(operator: Tensor) -> Tensor:
        damped = (dagger(jumps) @ operator @ jumps).sum(0) - anticommutator(decay, operator)
        informed = [
            dagger(measured) @ operator + operator @ measured,
            dagger(kraus) @ operator @ kraus,
        ]
        return torch.cat([*informed, 1j * commutator(motions, operator), damped[None] / scale])

    seeds = [_unit(cost), measured + dagger(measured), _unit(dagger(kraus) @ kraus)]
    if not len(cost) or any("measurement" in places for places in system.control_places):
        # What matters cannot be told: take every entry if they are few, else the populations.
        few = d * d <= most + 1
        units = torch.eye(d * d if few else d, dtype=torch.float64)
        seeds.append(to_matrices(units if few else units.diag_embed().flatten(1)))
    found = to_coordinates(torch.eye(d).to(jumps))[None] / d**0.5
    candidates, expanded = torch.cat(seeds), 0
    while len(found) <= most:
        for row in to_coordinates(candidates):
            if len(found) > most:
                break
            for _ in range(2):  # Gram–Schmidt needs a second pass to stay orthogonal
                row = row - (found @ row) @ found
            if row.norm() > _INDEPENDENT:
                found = torch.cat([found, row[None] / row.norm()])
        expanded += 1
        if expanded == len(found) or len(found) == d * d:
            break
        candidates = successors(to_matrices(found[expanded]))
    return found[1 : most + 1]


def _unit(operators: Tensor) -> Tensor:
    sizes: Tensor = torch.linalg.matrix_norm(operators, keepdim=True)
    return operators / torch.where(sizes > 0, sizes, 1)
