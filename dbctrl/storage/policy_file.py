"""Policy files: weights in safetensors, with the whole task as JSON metadata."""

import json
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from dbctrl.atomic import write_atomically
from dbctrl.controllers.corrected import Corrected
from dbctrl.controllers.filter.policy import FilterPolicy
from dbctrl.controllers.hooks import hooks_of
from dbctrl.controllers.policies import BUILT_IN
from dbctrl.errors import InputError, warn
from dbctrl.loop.whitening import on_increments, with_detector
from dbctrl.resources import checkpoints_folder
from dbctrl.storage.policy_kinds import build_policy, kind_of, runs_code
from dbctrl.storage.results import Json
from dbctrl.tasks.language.keys import VERBATIM, is_file
from dbctrl.tasks.language.schema import plain_spec
from dbctrl.tasks.spec import build_task, task_spec
from dbctrl.tasks.task import Task
from dbctrl.text import checked_file

FILE_NAME = "policy.safetensors"
FORMAT = "dbctrl-policy"
FORMAT_VERSION = 2  # the newest; a file has the oldest that can hold it
MAX_BYTES = 2**30
_SECTIONS = ("settings", "task", "provenance")
_REBUILDING = "let cls(task, **policy.settings) build the same module"


def save_policy(
    path: str | Path, policy: nn.Module, task: Task, provenance: Mapping[str, Any] | None = None
) -> Path:
    """Write a policy with its task, so that `load_policy` needs nothing else.

    What it could not load is refused, and nothing is written.

    Args:
        path: the file, or an existing folder to hold policy.safetensors.
        policy: a built-in policy, or your own module that `cls(task, **policy.settings)` rebuilds.
        task: the task that it is for.
        provenance: notes that JSON can hold; by default the policy's own.

    Example:
        >>> policy = dbctrl.load_policy("qubit_prep")
        >>> path = dbctrl.save_policy("mine.safetensors", policy, policy.task, {"by": "me"})
        >>> dbctrl.load_policy(path).provenance
        {'by': 'me'}
    """
    if not isinstance(policy, nn.Module) or not isinstance(task, Task):
        raise InputError(
            f"cannot save a {type(policy).__name__} with a {type(task).__name__}; call "
            "save_policy(path, policy, task) with an nn.Module and a Task"
        )
    path = Path(path).expanduser()
    notes = getattr(policy, "provenance", {}) if provenance is None else provenance
    metadata = policy_metadata(policy, task)
    try:
        data = policy_bytes(on_increments(policy).state_dict(), metadata, notes)
        _require_loadable(data)
    except InputError:
        raise
    except Exception as error:  # a user's class may raise anything
        raise _unsaved(f"{type(error).__name__}: {error}", _REBUILDING) from error
    return write_atomically(path / FILE_NAME if path.is_dir() else path, data)


def _require_loadable(data: bytes) -> None:
    if len(data) > MAX_BYTES:
        raise _unsaved(f"it takes more than {MAX_BYTES:,} bytes", "use a smaller one")
    metadata, weights = _parsed(data, Path(FILE_NAME))
    if "<locals>" in metadata["kind"]:
        raise _unsaved(
            f"{metadata['kind']} is defined inside a function", "move it to the top of a module"
        )
    try:
        with warnings.catch_warnings(action="ignore"):  # they were given when it was first built
            policy, _ = _rebuilt(metadata, trust=True)
    except InputError as error:
        raise _unsaved(str(error), "mend that") from error
    if problem := _misfit(policy, weights):
        remedy = "pass the task that it was built for"
        own = metadata["kind"] not in BUILT_IN
        raise _unsaved(
            f"for one built from this task and the settings {metadata['settings']}, {problem}",
            f"{remedy}, and {_REBUILDING}"
            if own
            else f"{remedy}, and leave its layers as they were",
        )
    if name := _not_finite(policy, weights):
        raise _unsaved(
            f"{name!r} is not finite", "train it again, or pass the task that it was built for"
        )
    _fill(policy, weights)


def _unsaved(problem: str, remedy: str) -> InputError:
    return InputError(
        f"the policy was not saved, since it could not be loaded again ({problem}); {remedy}, or "
        "keep only its weights with torch.save(policy.state_dict(), FILE)"
    )


def policy_metadata(policy: nn.Module, task: Task) -> dict[str, str]:
    """The part of a policy file that training leaves unchanged."""
    kind, settings = kind_of(on_increments(policy))
    if kind in BUILT_IN and any(next(hooks_of(part), None) for part in policy.modules()):
        warn("the policy has a hook, which its file cannot hold; register it again after loading")
    version = settings.pop("version", 2) if kind == FilterPolicy.kind else 1
    return {
        "format": FORMAT,
        "format_version": str(version),
        "kind": kind,
        "settings": _json(settings, "the policy's settings"),
        "task": _json(task_spec(task), "the task"),
    }


def policy_bytes(
    weights: Mapping[str, Tensor], metadata: Mapping[str, str], provenance: Mapping[str, Any]
) -> bytes:
    plain = {name: _as_stored(tensor) for name, tensor in weights.items()}
    return safetensors.torch.save(
        plain, {**metadata, "provenance": _json(provenance, "provenance")}
    )


def load_policy(source: str | Path, trust: bool = False) -> Any:
    """Read a policy. The result also has `.task` and `.provenance`.

    Args:
        source: the name of a shipped policy, a run folder or a file.
        trust: let the file name or hold a class of your own. Without it no code is run.

    Example:
        >>> policy = dbctrl.load_policy("bell_steer")
        >>> amplitudes, memory = policy(torch.zeros(8, 1, 2), policy.initial_state(8))
        >>> tuple(amplitudes.shape)
        (8, 1, 15)
    """
    path = checked_file(policy_path(source), MAX_BYTES)
    metadata, weights = _read(path)
    kind = metadata["kind"]
    if kind not in (*BUILT_IN, Corrected.kind) and ":" not in kind:
        raise InputError(f"{path} holds a policy of the unknown kind {kind!r}; upgrade dbctrl")
    if runs_code(kind, metadata["settings"]) and not trust:
        needed = "a rule of its author's" if kind == Corrected.kind else f"the class {kind!r}"
        raise InputError(
            f"{path} needs {needed}, and importing it would run its code; if you trust "
            "the file, use load_policy(..., trust=True), or --trust on the command line"
        )
    try:
        policy, task = _rebuilt(metadata, trust)
    except InputError as error:
        raise InputError(f"{path} cannot be loaded: {error}") from error
    if problem := _misfit(policy, weights):
        raise _damaged(path, problem)
    if name := _not_finite(policy, weights):
        raise _damaged(path, f"{name!r} is not finite")
    _fill(policy, weights)
    policy.task, policy.provenance = task, metadata["provenance"]
    return with_detector(policy.eval(), task.detector)


def _rebuilt(metadata: Mapping[str, Any], trust: bool) -> tuple[Any, Task]:
    """A file's policy before it has its weights, and its task."""
    if _names_a_file([v for k, v in plain_spec(metadata["task"]).items() if k not in VERBATIM]):
        raise InputError("its task refers to another file; save the policy again")
    task = build_task(metadata["task"], trust=trust)
    with torch.random.fork_rng(devices=[]):
        return build_policy(metadata["kind"], task, metadata["settings"]), task


def stored_kind(source: str | Path) -> str:
    """The kind or class that a policy file names."""
    return str(_read(checked_file(policy_path(source), MAX_BYTES))[0]["kind"])


def policy_path(source: str | Path) -> Path:
    """The file that `source` stands for. A file or run folder goes before a shipped name."""
    if not isinstance(source, str | Path):
        raise InputError(f"the policy is a {type(source).__name__}; pass a name, folder or file")
    path = Path(source).expanduser()
    shipped = {file.stem: file for file in sorted(checkpoints_folder().glob("*.safetensors"))}
    for candidate in (path, path / FILE_NAME, shipped.get(str(source))):
        if candidate is not None and candidate.is_file():
            return candidate
    problem = f"is a folder with no {FILE_NAME}" if path.is_dir() else "does not exist"
    raise InputError(
        f"the policy {str(source)!r} {problem}; give a policy file, a run folder or a shipped "
        f"name ({', '.join(shipped)})"
    )


def _names_a_file(value: Json) -> bool:
    if isinstance(value, dict | list):
        return any(map(_names_a_file, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and is_file(value)


def _json(value: Mapping[str, Any], name: str) -> str:
    try:
        return json.dumps(dict(value), separators=(",", ":"))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} cannot be saved ({error}); use only numbers, text, lists and dicts"
        ) from None


def _as_stored(tensor: Tensor) -> Tensor:
    """A complex tensor gains a last axis for its two parts; safetensors has no complex128."""
    tensor = tensor.detach().cpu().resolve_conj().clone(memory_format=torch.contiguous_format)
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _damaged(path: Path, problem: str) -> InputError:
    return InputError(f"{path} is truncated or damaged ({problem}); copy or download it again")


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    return _parsed(path.read_bytes(), path)  # not mapped, so that it may be replaced while in use


def _parsed(data: bytes, path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    foreign = InputError(
        f"{path} is not a dbctrl policy file; pass the {FILE_NAME} that training wrote"
    )
    if len(data) > 8 and data[4:9] != b"\0\0\0\0{":  # safetensors: a length in 8 bytes, then JSON
        raise foreign
    try:
        header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
    except (ValueError, RecursionError):
        raise _damaged(path, "its header is incomplete") from None
    metadata = header.get("__metadata__")
    if not isinstance(metadata, dict) or metadata.get("format") != FORMAT:
        raise foreign
    try:
        version = int(str(metadata.get("format_version")))
    except ValueError:
        raise _damaged(path, "it has no format version") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, which is newer than this dbctrl reads "
            f"(up to {FORMAT_VERSION}); upgrade dbctrl"
        )
    try:
        sections = {name: json.loads(metadata[name]) for name in _SECTIONS}
        weights = safetensors.torch.load(data)
    except (KeyError, TypeError, ValueError, RecursionError, safetensors.SafetensorError) as error:
        raise _damaged(path, f"{type(error).__name__}: {error}") from None
    if "kind" not in metadata or not all(isinstance(part, dict) for part in sections.values()):
        raise _damaged(path, "its metadata is incomplete")
    if version == 1 and metadata["kind"] == FilterPolicy.kind:
        sections["settings"]["version"] = 1
    return {"kind": metadata["kind"], **sections}, weights


def _misfit(policy: nn.Module, weights: dict[str, Tensor]) -> str | None:
    """The first way in which the stored weights are not those of this module."""
    wanted = policy.state_dict()
    for name in sorted(wanted.keys() | weights.keys()):
        if name not in wanted or name not in weights:
            return f"{name!r} is {'missing' if name in wanted else 'unexpected'}"
        stored, like = weights[name], _as_stored(wanted[name])
        if stored.shape != like.shape or stored.is_floating_point() != like.is_floating_point():
            return f"{name!r} has the wrong shape or type"
    return None


def _not_finite(policy: nn.Module, weights: dict[str, Tensor]) -> str | None:
    """An infinity is right where the new module has one too, as for a control with no limit."""
    for name, tensor in sorted(policy.state_dict().items()):
        stored = weights[name].double()
        if not (stored.isfinite() | _as_stored(tensor).isinf() & ~stored.isnan()).all():
            return name
    return None


def _fill(policy: nn.Module, weights: dict[str, Tensor]) -> None:
    wanted = policy.state_dict()
    if any(weights[name].dtype == torch.float64 != p.dtype for name, p in _real_weights(policy)):
        policy.double()
    policy.load_state_dict(
        {
            name: torch.view_as_complex(stored.double()) if wanted[name].is_complex() else stored
            for name, stored in weights.items()
        }
    )


def _real_weights(policy: nn.Module) -> list[tuple[str, Tensor]]:
    return [(name, weight) for name, weight in policy.named_parameters() if not weight.is_complex()]
