"""Refining a policy on its device: run it, fit the model, train again, and repeat."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from dbctrl import progress as stages
from dbctrl.errors import InputError, warn
from dbctrl.laboratory.journal import Journal, fingerprint
from dbctrl.laboratory.retraining import task_of
from dbctrl.laboratory.rounds import Refinement, Round, checked_guesses
from dbctrl.loop.stopped import padded
from dbctrl.loop.whitening import on_increments
from dbctrl.model.convert import as_count, as_number
from dbctrl.records.matching import matched, names_of
from dbctrl.records.reading import Records
from dbctrl.storage.folder import earlier_folder, output_folder
from dbctrl.storage.policy_file import _require_loadable, policy_bytes, policy_metadata
from dbctrl.storage.policy_kinds import kind_of, runs_code
from dbctrl.tasks.spec import task_spec
from dbctrl.tasks.task import Task
from dbctrl.training.train import train

Device = Callable[[Any, int], Any]

PARENT = Path("runs", "refine")
# The shares of the shots that have been taken by the end of each round. The first only has to show
# what is open, since drives that are chosen for the purpose tell far more.
_ROUNDS = (0.2, 0.6, 1.0)
_CALLS = 10  # of the device at the least, so that a failed one loses little
_FIRST_CALL = 0.01  # of the shots: it finds a device that does not work yet
_FEWEST_SHOTS = 10


def refine(
    policy: Any,
    device: Device,
    parameters: Sequence[str] | Mapping[str, float | None] | str,
    shots: int = 2000,
    *,
    task: Task | None = None,
    folder: str | Path | None = None,
    effort: float = 1.0,
    seed: int = 0,
    progress: bool = True,
) -> Refinement:
    """Close the gap between a policy's model and the device, in up to three rounds.

    Each round runs a controller, fits the model to all records so far, and trains the policy
    again. Where the records leave open something that matters, the next controller is a drive
    that settles it, within the limits. The last training is over the uncertainty that remains.
    It stops after the second round, with shots left over, if nothing remains and the model passes
    its tests. It warns if the fitted model still fails them.

    Records are saved as they arrive. If the device raises an error or the process dies, the same
    call goes on from there.

    Args:
        policy: a trained policy, or any controller.
        device: (controller, shots) → the records [shot, period, column], as the controller saw
            them. A shot lasts the task's duration, and calls the controller once a period.
        parameters: what to fit, as for `fit`, such as ["rate", "detuning", "delay"].
        shots: the most that are asked for, those of failed calls included.
        task: the model; by default the policy's own.
        folder: for the records and the results; by default one under runs/refine.
        effort: scales the steps of training.
        seed: fixes the noise of training, and the drives.
        progress: name each stage on stderr.

    Example:
        >>> model = dbctrl.load_task("fluorescence", duration=0.4)
        >>> lab = dbctrl.load_task("fluorescence", duration=0.4, efficiency=0.6)
        >>> seeds = iter(range(100))
        >>> def device(controller, shots):
        ...     return lab.rollout(controller, trajectories=shots, seed=next(seeds)).records
        >>> policy = dbctrl.make_policy(model, "linear")
        >>> done = dbctrl.refine(policy, device, ["efficiency"], 300, effort=0.001, progress=False)
        >>> abs(done.fit.values["efficiency"] - 0.6) < 3 * done.fit.errors["efficiency"]
        True
    """
    task = task_of(policy, task)
    guesses, shots = checked_guesses(parameters, task), as_count(shots, "shots", _FEWEST_SHOTS)
    effort, seed = as_number(effort, "effort"), as_count(seed, "seed", least=0)
    if not callable(device):
        raise InputError(
            f"device is a {type(device).__name__}; pass a function (controller, shots)"
        )
    policy = _storable(policy, task)
    label = fingerprint(policy, task_spec(task), guesses)
    trust = runs_code(*kind_of(on_increments(policy)))
    with (
        stages.shown() if progress else contextlib.nullcontext(),
        _journal(folder, label, trust) as journal,
    ):
        if not journal.round:
            journal.begin(policy, task, label=label, parameters=guesses)
        elif journal.notes.get("label") != label:
            raise InputError(
                f"{journal.folder} holds a refinement of another policy, task or parameters; "
                "resume it unchanged, or choose another folder"
            )
        else:
            stages.say(f"resuming in {journal.folder}, after {journal.asked:,} shots")
        while True:
            _run(device, journal, task, _due(journal.round, shots), shots)
            lesson = Round(journal, guesses, effort, seed)
            if journal.asked >= shots or (journal.round > 1 and lesson.is_settled):
                break
            probe = lesson.probe(shots - journal.asked)
            lesson.save(lesson.policy)
            journal.begin(probe or lesson.policy, lesson.task)
        done = lesson.finished()
        journal.note(finished=True)
        stages.say(" ".join(done.verdict()))
    if done.after is None:
        warn(" ".join(done.verdict()))
    return done


def _storable(policy: Any, task: Task) -> Any:
    """A controller that no policy file can hold becomes the rule of one, and acts as before."""
    inner = on_increments(policy)
    with contextlib.suppress(Exception):  # a user's class may raise anything
        _require_loadable(policy_bytes(inner.state_dict(), policy_metadata(policy, task), {}))
        return policy
    return train(task, start=inner, steps=0, validation_trajectories=16, progress=False)


@contextlib.contextmanager
def _journal(folder: str | Path | None, label: str, trust: bool) -> Iterator[Journal]:
    """With no folder given, only a refinement that was cut short is taken up again."""
    named = earlier_folder(PARENT, label) if folder is None else Path(folder).expanduser()
    if folder is None and named is not None and Journal(named, trust).notes.get("finished"):
        named = None
    with output_folder(named, PARENT, "folder", label, ()) as reserved:
        yield Journal(reserved, trust)


def _due(number: int, shots: int) -> int:
    return math.ceil(shots * _ROUNDS[min(number, len(_ROUNDS)) - 1])


def _run(device: Device, journal: Journal, task: Task, due: int, shots: int) -> None:
    """Until `due` shots have been asked for in all, and one call at least has brought records."""
    controller, size = journal.controller(journal.round), math.ceil(_FIRST_CALL * shots)
    with stages.stage(f"round {journal.round}: running the device") as stage:
        while journal.asked < (due if journal.records(journal.round) else shots):
            left = (due if journal.asked < due else shots) - journal.asked
            stage.detail, count = f"{journal.asked:,} of {shots:,} shots", min(size, left)
            journal.ask(count)
            try:
                with torch.no_grad():
                    records = device(controller, count)
                journal.keep(_checked(records, task), task.period)
            except Exception as error:
                error.add_note(f"The records so far are in {journal.folder}; call refine again.")
                raise
            size = math.ceil(shots / _CALLS)


def _checked(given: Any, task: Task) -> Tensor:
    width = task.system.record_width
    if isinstance(given, Records):
        given = matched(given, names_of(task), width).values
    records = padded(given)
    if isinstance(records, Tensor) and records.ndim == 2 and width == 1:
        records = records[..., None]
    if not isinstance(records, Tensor) or records.shape[2:] != (width,) or not records.numel():
        shape = list(getattr(records, "shape", ()))
        raise InputError(
            f"the device returned a {type(given).__name__} of shape {shape}; return real records "
            f"[shot, period, column] = [shots, {task.periods}, {width}]"
        )
    return records.detach().cpu().double()
