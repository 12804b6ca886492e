"""The folder of a refinement: every controller that ran, its records, and the shots asked for."""

import hashlib
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dbctrl.atomic import write_atomically
from dbctrl.errors import InputError, warn
from dbctrl.loop.whitening import on_increments
from dbctrl.records.archive import as_input_error
from dbctrl.storage.folder import require_unused
from dbctrl.storage.policy_file import load_policy, save_policy
from dbctrl.tasks.task import Task
from dbctrl.text import read_text

FILE_NAME, _FORMAT = "refinement.json", 1


class Journal:
    """Round k runs controller_k, which is saved once the round before it has been learned from.

    Attributes:
        notes: the contents of refinement.json.
    """

    def __init__(self, folder: Path, trust: bool) -> None:
        self.folder, self.trust = folder, trust
        self.notes: dict[str, Any] = {"format": _FORMAT, "round": 0, "asked": {}}
        if not (path := folder / FILE_NAME).exists():
            require_unused(folder, "dbctrl train")
            return
        with as_input_error(path, "JSON"):
            self.notes = dict(json.loads(read_text(path)))
            if self.notes["format"] > _FORMAT:
                raise InputError(f"{path} is from a later dbctrl; upgrade it")

    def note(self, **changes: Any) -> None:
        self.notes |= changes
        write_atomically(self.folder / FILE_NAME, json.dumps(self.notes, indent=1))

    @property
    def round(self) -> int:
        return int(self.notes["round"])

    def begin(self, controller: Any, task: Task, **notes: Any) -> None:
        """The next round."""
        save_policy(self.folder / f"controller_{self.round + 1}.safetensors", controller, task)
        self.note(round=self.round + 1, **notes)

    def controller(self, number: int) -> Any:
        return load_policy(self.folder / f"controller_{number}.safetensors", self.trust)

    def ask(self, shots: int) -> None:
        """Before they are run: a shot whose record is lost has still been spent."""
        asked, key = self.notes["asked"], str(self.round)
        self.note(asked=asked | {key: asked.get(key, 0) + shots})

    @property
    def asked(self) -> int:
        return int(sum(self.notes["asked"].values()))

    def _files(self, number: int) -> list[Path]:
        return sorted(self.folder.glob(f"records_{number}_*.npz"))

    def keep(self, records: Tensor, dt: float) -> Path:
        buffer, count = io.BytesIO(), len(self._files(self.round)) + 1
        np.savez(buffer, records=records.numpy(force=True), dt=dt)
        name = f"records_{self.round}_{count:05}.npz"
        return write_atomically(self.folder / name, buffer.getvalue())

    def add(self, records: Tensor, dt: float) -> None:
        """Records from a file, which count once however often a command is repeated."""
        for number in range(1, self.round + 1):
            if any(part.nan_to_num().equal(records.nan_to_num()) for part in self.records(number)):
                if number == self.round:
                    return
                raise InputError(
                    f"these records are those of round {number}; run controller_{self.round} of "
                    f"{self.folder}, and pass its records"
                )
        self.ask(len(records))
        self.keep(records, dt)

    def records(self, number: int) -> list[Tensor]:
        """Those of one round, as they arrived."""
        parts = []
        for path in self._files(number):
            with as_input_error(path, "NPZ"), np.load(path, allow_pickle=False) as file:
                parts.append(torch.from_numpy(file["records"]))
        return parts

    def everything(self, ragged: bool) -> tuple[Tensor, list[tuple[Any, int]]]:
        """All shots, and each controller with the number of them that it ran."""
        rounds = {number: self.records(number) for number in range(1, self.round + 1)}
        if not ragged:
            rounds = {n: [_whole(part) for part in parts] for n, parts in rounds.items()}
        counts = {number: sum(map(len, parts)) for number, parts in rounds.items()}
        if not (parts := [part for each in rounds.values() for part in each if len(part)]):
            raise InputError(f"no shot has come from the device into {self.folder}; allow more")
        lengths = {part.shape[1] for part in parts}
        if len(lengths) > 1 and not ragged:
            warn(f"the shots have {sorted(lengths)} periods, and were cut to the shortest")
        size, pad = (max if ragged else min)(lengths), torch.nn.functional.pad
        records = torch.cat([pad(p, (0, 0, 0, size - p.shape[1]), value=torch.nan) for p in parts])
        return records, [(self.controller(number), n) for number, n in counts.items() if n]


def _whole(shots: Tensor) -> Tensor:
    if (lost := int((~(kept := shots.isfinite().all(2).all(1))).sum())) > 0:
        warn(f"{lost} of {len(shots)} shots from the device lack some samples, and were left out")
    return shots[kept]


def fingerprint(policy: Any, spec: Mapping[str, Any], parameters: Mapping[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps([spec, parameters], sort_keys=True).encode())
    for weight in on_increments(policy).state_dict().values():
        digest.update(weight.numpy(force=True).tobytes())
    return digest.hexdigest()[:8]
