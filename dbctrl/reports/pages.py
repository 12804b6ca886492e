"""Self-contained HTML pages: one for a run, and one that compares runs."""

import base64
import json
import os
import re
from collections.abc import Mapping
from typing import Any

import jinja2
import yaml

from dbctrl import __version__
from dbctrl.evaluation import tables, verdict
from dbctrl.reports import plots
from dbctrl.storage.results import LEARNED


def run_page(
    results: Mapping[str, Any],
    pictures: Mapping[str, bytes],
    config: Mapping[str, Any] | str | None = None,
) -> bytes:
    """report.html: the verdict and the tables, then the pictures given, then the config."""
    if config is not None and not isinstance(config, str):
        plain = json.loads(json.dumps(config, default=_plain))
        config = yaml.safe_dump(plain, sort_keys=False, allow_unicode=True, default_flow_style=None)
    colours = plots.colours_of(list(results["controllers"]))
    return render("run.html", results=results, pictures=pictures, config=config, colours=colours)


def runs_page(runs: Mapping[str, Mapping[str, Any]], settings: Mapping[str, str]) -> bytes:
    """Results by run name, side by side, each with the `settings` that set it apart.

    Runs are grouped by task, in the order given.
    """

    def plot(group: Mapping[str, Any]) -> tuple[bytes, list[tuple[str, str, bytes]]]:
        labels = [re.sub(r"\b(task|training)\.", "", settings[name]) for name in group]
        distinct = all(labels) and len(set(labels)) == len(group)
        named = dict(zip(labels, group.values(), strict=True)) if distinct else group
        [goal, *others] = {verdict.goal_of(results["task"]) for results in group.values()}
        own = {} if others else goal.across([results["controllers"] for results in group.values()])
        return plots.runs_plot(named), [(p.title, p.note, plots.drawn(p)) for p in own.values()]

    groups: dict[tuple[str, str, tuple[str, ...]], dict[str, Any]] = {}
    for name, results in runs.items():
        task = results["task"]
        key = (task["name"], task["cost_name"], verdict.judged(task))
        groups.setdefault(key, {})[name] = results
    sections = [(*key, group, plot(group)) for key, group in groups.items()]
    return render("runs.html", count=len(runs), sections=sections, settings=settings)


def _plain(value: Mapping[str, Any] | os.PathLike[str]) -> dict[str, Any] | str:
    return dict(value) if isinstance(value, Mapping) else str(value)


def _data_address(picture: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(picture).decode()


def render(template: str, **values: Any) -> bytes:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dbctrl.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(
        tables=tables,
        verdict=verdict,
        validation=plots.validation,
        palette=plots.COLOURS,
        data_address=_data_address,
        version=__version__,
        LEARNED=LEARNED,
    )
    return environment.get_template(template).render(values).encode(errors="replace")
