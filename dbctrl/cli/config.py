"""Composing one job's config and checking it, before torch is imported."""

import dataclasses
import difflib
import importlib.util
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from dbctrl.cli.overrides import OPEN_SECTIONS, OPTIMIZER, command_of, key_of, parse
from dbctrl.cluster import is_first_process, is_restarted
from dbctrl.errors import InputError, import_extra
from dbctrl.resources import conf_folder
from dbctrl.storage.folder import CONFIG_FILE, require_unused
from dbctrl.tasks.language.files import find_task, read_task_file
from dbctrl.tasks.language.schema import check_spec, override
from dbctrl.text import read_text
from dbctrl.training.settings import (
    SOLVERS,
    EvaluationSettings,
    Request,
    TrainingSettings,
    choice,
    count,
    require_known,
)

GROUPS = ("policy", "solver", "logger", "trainer")
_KEYS = ("seed", "resume", "trust", "task_file", *OPEN_SECTIONS, *GROUPS)
_LAUNCHERS = {"parallel": ("joblib", "sweep"), "slurm": ("submitit", "slurm")}


def options(group: str) -> list[str]:
    return sorted(path.stem for path in (conf_folder() / group).glob("*.yaml"))


def compose(lines: Sequence[str]) -> DictConfig:
    """Hydra's config for one job, with the `hydra` node. Its errors become ours."""
    _check_keys(lines)
    try:
        with hydra.initialize_config_dir(str(conf_folder()), "train", version_base="1.3"):
            return hydra.compose("train", list(lines), return_hydra_config=True)
    except (HydraException, OmegaConfBaseException) as error:
        reason = " ".join(str(error).split("\n\n")[0].split())
        raise InputError(f"{reason} (see dbctrl train --help)") from None


def _check_keys(lines: Sequence[str]) -> None:
    """Hydra would accept a misspelt +key=value, and answer the other mistakes at great length."""
    given = {key_of(line): line for line in lines}
    chosen = {"policy": "auto", "solver": "kraus", "logger": "wandb", "trainer": "cpu"}
    for group in given.keys() & GROUPS:
        chosen[group] = choice(options(group))(parse(given[group]).value(), group)
    for key, line in given.items():
        section, _, rest = key.partition(".")
        if key == "hydra/launcher" and (needs := _LAUNCHERS.get(str(parse(line).value()))):
            import_extra(f"hydra_plugins.hydra_{needs[0]}_launcher", needs[1])
        elif key == OPTIMIZER:
            choice(options(key))(parse(line).value(), "training.optimizer")
        elif section.split("/")[0] == "hydra":
            continue
        elif section not in _KEYS:
            raise InputError(f"{key} is not a setting; {_remedy(key)}")
        elif section in GROUPS and rest and not _takes_more(section, chosen[section], line):
            file = conf_folder() / section / f"{chosen[section]}.yaml"
            require_known(rest, list(yaml.safe_load(read_text(file))), section)


def _takes_more(group: str, option: str, line: str) -> bool:
    """Whether the line adds an argument for a class that checks it once it is imported."""
    open_ended = group == "trainer" or option == "custom"
    if open_ended and not line.startswith("+") and key_of(line) != "policy.kind":
        known = yaml.safe_load(read_text(conf_folder() / group / f"{option}.yaml"))
        if key_of(line).partition(".")[2] not in known:
            raise InputError(
                f"{key_of(line)} is not in {group}={option}, which has {', '.join(known)}; "
                f"add it with +{line}"
            )
    return open_ended


def _remedy(key: str) -> str:
    sections = (TrainingSettings, EvaluationSettings)
    known = [text.partition("=")[0] for section in sections for text in section.described()]
    known += [f"task.{name}" for name in ("efficiency", "delay", "period", "duration", "limit")]
    short = {name.partition(".")[2]: name for name in reversed(known)}
    names = {**short, **{name: name for name in (*_KEYS, *known)}, "task": "+task"}
    names.pop("task_file")
    close = difflib.get_close_matches(key, names, 1)
    return f"did you mean {names[close[0]]}?" if close else "see dbctrl train --help"


def request_of(config: DictConfig, lines: Sequence[str], folder: str) -> Request:
    """What one job is to do. `lines` are its overrides, and `folder` is "" if none was named."""
    values = {key: select(config, key) for key in _KEYS}
    changes = {
        key: select(config, key)
        for key in map(key_of, lines)
        if not key.startswith(("hydra", OPTIMIZER))
    }
    touched = {key.split(".")[0] for key in changes}
    values["solver"] = values["solver"]["name"]
    values["policy"] = {key: value for key, value in values["policy"].items() if value is not None}
    if not changes.keys() & {"policy", "policy.kind"}:  # then a trained start decides the kind
        del values["policy"]["kind"]
    resume, name, trust = (values.pop(key) for key in ("resume", "task_file", "trust"))
    place = _run_folder(resume, folder)
    if name is not None:
        values["task"] = read_task_file(find_task(str(name)))
    elif resume and place is not None:
        values = _resumed(values, touched, place)
    else:
        raise InputError(
            f"no task was given; add +task=NAME ({', '.join(options('task'))}) or +task=FILE.yaml"
        )
    edits = {key[5:]: value for key, value in changes.items() if key.startswith("task.")}
    values["task"] = override(values["task"], edits)
    request = Request(
        **values,
        folder=place,
        resume=bool(resume) or is_restarted(),
        command=command_of(lines),
        trust=trust is True,
    )
    return _checked(request)


def select(config: DictConfig, key: str) -> Any:
    """A value as plain Python, with its interpolations resolved."""
    try:
        node = OmegaConf.select(config, key)
        if not OmegaConf.is_config(node):
            return node
        return OmegaConf.to_container(node, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        if error.full_key == "policy.kind":
            raise InputError("policy=custom needs a class; add policy.kind=module.Class") from None
        raise InputError(f"{key} cannot be worked out: {str(error).splitlines()[0]}") from None


def as_yaml(request: Request) -> str:
    """The request's sections, with the defaults filled in that are known without torch."""
    sections = {key: getattr(request, key) for key in ("seed", *GROUPS, *OPEN_SECTIONS)}
    sections["training"] = dataclasses.asdict(_training(request))
    sections["evaluation"] = dataclasses.asdict(EvaluationSettings.of(request.evaluation))
    return yaml.safe_dump(sections, sort_keys=False, allow_unicode=True, default_flow_style=None)


def _training(request: Request) -> TrainingSettings:
    return TrainingSettings.of({**(request.task.get("training") or {}), **request.training})


def with_absolute_start(request: Request) -> Request:
    """The request for a job in another working folder. Its task is already read."""
    start = _training(request).start
    if start in ("auto", "law", "linear", "random") or not os.path.exists(start):
        return request
    return dataclasses.replace(
        request, training=request.training | {"start": os.path.abspath(start)}
    )


def _run_folder(resume: str | bool | None, folder: str) -> Path | None:
    place = Path(folder).expanduser() if folder else None
    if resume is True and place is None:
        raise InputError("resume=true does not say which run; use resume=RUN_FOLDER")
    if resume is None or isinstance(resume, bool):
        return place
    earlier = Path(str(resume)).expanduser()
    if not (earlier / CONFIG_FILE).is_file():
        raise InputError(f"resume={resume} has no {CONFIG_FILE}; give the folder of a run")
    if place is not None and place.resolve() != earlier.resolve():
        raise InputError(f"resume={resume} continues in that folder; leave out hydra.run.dir")
    return earlier


def _resumed(values: dict[str, Any], touched: set[str], folder: Path) -> dict[str, Any]:
    """The folder's own config, with what the command line changes."""
    path = folder / CONFIG_FILE
    try:
        stored = yaml.safe_load(read_text(path))
        merged = {key: stored[key] for key in values}
        for section in ("training", "evaluation"):
            merged[section] = {**stored[section], **values[section]}
        kind, _ = stored["policy"]["kind"], (stored["logger"]["kind"], {**stored["trainer"]})
    except (yaml.YAMLError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} is damaged; repeat the first command with resume=true") from None
    if kind not in options("policy") and "kind" not in values["policy"]:
        raise InputError(
            f"{path} names the class {kind!r}, and importing it would run its code; if you trust "
            f"it, add policy=custom policy.kind={kind}"
        )
    merged["policy"] = {**stored["policy"], **values["policy"]}
    return merged | {key: values[key] for key in touched & {"seed", "solver", "logger", "trainer"}}


def _checked(request: Request) -> Request:
    check_spec(request.task)
    for section in ("training", "evaluation"):
        if not isinstance(value := getattr(request, section), dict):
            raise InputError(f"{section}={value!r} is not allowed; write {section}.KEY=VALUE")
    _training(request)
    EvaluationSettings.of(request.evaluation)
    choice(SOLVERS)(request.solver, "solver")
    kind = choice(options("logger"))(request.logger["kind"], "logger.kind")
    if kind == "wandb":
        choice(("auto", "online", "offline", "disabled"))(request.logger["mode"], "logger.mode")
    if kind == "tensorboard" and importlib.util.find_spec("tensorboard") is None:
        import_extra("tensorboard", "tensorboard")
    if request.folder is not None and not request.resume and is_first_process(request.trainer):
        require_unused(request.folder, "resume=true")
    return dataclasses.replace(request, seed=count(0)(request.seed, "seed"))
