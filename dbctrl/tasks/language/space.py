"""The subsystems of a device, with the operators and kets that have names on them."""

import functools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from dbctrl.tasks.language.algebra import Algebra
from dbctrl.tasks.language.syntax import NAME, Fault
from dbctrl.tasks.language.values import Terms, Value, describe, shape_of

_QUBIT = {
    "X": [[0, 1], [1, 0]],
    "Y": [[0, -1j], [1j, 0]],
    "Z": [[1, 0], [0, -1]],
    "sp": [[0, 1], [0, 0]],
    "sm": [[0, 0], [1, 0]],
}
OPERATORS = (*_QUBIT, "a", "x", "p", "N", "I")
SPINS = ("Jx", "Jy", "Jz")  # any parameter or control of such a name hides it
NUMBERED = re.compile(f"({'|'.join(OPERATORS)})([1-9][0-9]?)")
PAULI_STRING = re.compile("[IXYZ]{2,}")


@dataclass
class Space:
    """Subsystems count from 1, and the first is the leftmost tensor factor.

    `ladders` gathers those on which a, x or p has been used: they are truncated oscillators.
    """

    levels: tuple[int, ...]
    algebra: Algebra
    ladders: set[int] = field(default_factory=set)

    @property
    def dimension(self) -> int:
        return math.prod(self.levels)

    def levels_of(self, site: int) -> int:
        if not 1 <= site <= len(self.levels):
            raise Fault(f"there is no subsystem {site}; use 1 to {len(self.levels)}")
        return self.levels[site - 1]

    def embed(self, operator: Value, site: int) -> Value:
        if shape_of(operator) != (self.levels_of(site),) * 2:
            raise Fault(
                f"subsystem {site} has {self.levels_of(site)} levels, but was given "
                f"{describe(operator)}; match the sizes"
            )
        result = operator
        if before := self.levels[: site - 1]:
            result = self.algebra.tensor(self.algebra.identity(math.prod(before)), result)
        if after := self.levels[site:]:
            result = self.algebra.tensor(result, self.algebra.identity(math.prod(after)))
        return result

    def operator(self, name: str, site: int | None) -> Value:
        if site is None and name != "I" and len(self.levels) > 1:
            raise Fault(f"{name} names no subsystem; write {name}1 or {name}[1] for the first")
        site = 1 if site is None else site
        return self.embed(self._local(name, site), site)

    def spin(self, name: str, site: int | None = None) -> Value:
        """Of one subsystem, whose level 0 has the highest Jz, or summed over all."""
        if site is None:
            each = (self.spin(name, k + 1) for k in range(len(self.levels)))
            return functools.reduce(functools.partial(self.algebra.combine, "+"), each)
        n = np.arange(d := self.levels_of(site))
        up = sparse.diags(np.sqrt(n[1:] * (d - n[1:])), 1)
        matrices = ((up + up.T) / 2, (up - up.T) / 2j, sparse.diags((d - 1) / 2 - n))
        return self.embed(self.algebra.constant(matrices[SPINS.index(name)]), site)

    def pauli_string(self, letters: str) -> Value:
        if len(letters) != len(self.levels):
            raise Fault(
                f"{letters} has {len(letters)} letters, but task.subsystems has "
                f"{len(self.levels)}; use one letter for each"
            )
        factors: list[Value] = [self._local(name, k) for k, name in enumerate(letters, 1)]
        return functools.reduce(self.algebra.tensor, factors)

    def top_level(self, site: int) -> Value:
        return self.embed(self._diagonal(np.arange(self.levels_of(site))[::-1] == 0), site)

    def _diagonal(self, entries: np.ndarray) -> Terms:
        return self.algebra.constant(sparse.diags(entries.astype(float)))

    def _local(self, name: str, site: int) -> Terms:
        levels = self.levels_of(site)
        if name in _QUBIT:
            if levels != 2:
                raise Fault(
                    f"{name} acts on two levels, but subsystem {site} has {levels}; "
                    "use a, x, p or N, or outer products such as |0><1|"
                )
            return self.algebra.constant(np.array(_QUBIT[name]))
        if name in ("I", "N"):
            return self._diagonal(np.ones(levels) if name == "I" else np.arange(levels))
        self.ladders.add(site)
        a = sparse.diags(np.sqrt(np.arange(1, levels)), 1)
        ladder = {"a": a, "x": (a + a.T) / 2**0.5, "p": 1j * (a.T - a) / 2**0.5}
        return self.algebra.constant(ladder[name])

    def ket(self, text: str, level: Callable[[str], int] = int) -> Value:
        """One label a subsystem. Where all are alike, a ket may cover only some, for `tensor`.

        `level` evaluates a label that has a name in it, as in |k+1>.
        """
        apart = "," in text or len(self.levels) == 1 or NAME.search(text)
        labels = text.split(",") if apart else list(text)
        if lettered := {"g", "e", "f"}.intersection(labels):  # a coupling g is no ground state
            raise Fault(
                f"|{text}> has the letter {min(lettered)}; write kets as |0>, |1> and so on"
            )
        labels = [str(level(label)) if NAME.search(label) else label for label in labels]
        partial = len(set(self.levels)) == 1 and 0 < len(labels) < len(self.levels)
        if len(labels) != len(self.levels) and not partial:
            raise Fault(
                f"|{text}> has {len(labels)} labels, but task.subsystems has {len(self.levels)}; "
                "give one for each, with commas if any is above 9"
            )
        ket: np.ndarray = np.ones(1)
        for label, levels in zip(labels, self.levels, strict=False):
            factor = np.zeros(levels)
            if label in ("+", "-"):
                factor[:2] = 0.5**0.5, float(f"{label}1") * 0.5**0.5
            elif re.fullmatch("0|[1-9][0-9]{0,4}", label) and int(label) < levels:
                factor[int(label)] = 1
            else:
                raise Fault(
                    f"|{text}> has the label {label!r} where task.subsystems has {levels} levels; "
                    f"use 0 to {levels - 1}, + or -"
                )
            ket = np.kron(ket, factor)
        return self.algebra.constant(ket[:, None])
