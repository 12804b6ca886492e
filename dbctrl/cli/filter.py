"""`dbctrl filter`: the state trajectories that measured records imply."""

import argparse
from pathlib import Path

from dbctrl import progress
from dbctrl.cli.records import (
    describe,
    named_policy,
    named_records,
    named_spec,
    named_starts,
    parsed,
    records_parser,
    speaking_of_options,
)
from dbctrl.errors import InputError
from dbctrl.formatting import estimate
from dbctrl.storage.folder import output_folder

STATES_FILE, PLOT_FILE, PAGE_FILE = "states.npz", "states.png", "checks.html"
_EXAMPLES = """  dbctrl filter lab.csv --task device.yaml --out filtered
  dbctrl filter lab.h5 --task bell_steer task.efficiency=0.6 --currents --observable 'Z1*Z2'"""


def main(argv: list[str]) -> None:
    parser = records_parser("filter", "Turn measured records into state trajectories.", _EXAMPLES)
    add = parser.add_argument
    add("--out", type=Path, metavar="DIR", help="default: a new folder under runs/")
    add("--observable", action="append", metavar="EXPRESSION", help="to plot; may be repeated")
    add("--save-every", type=int, default=1, metavar="N", help="periods between saved states")
    arguments = parsed(parser, argv)
    out = arguments.out and arguments.out.expanduser()
    names = (STATES_FILE, PLOT_FILE, PAGE_FILE)
    with output_folder(out, Path("runs", "filter"), "--out", names=names) as folder:
        if (folder / STATES_FILE).exists() or (folder / PLOT_FILE).exists():
            raise InputError(f"{out} already holds filtered states; choose another --out")
        _filter(arguments, folder)


def _filter(arguments: argparse.Namespace, folder: Path) -> None:
    spec = named_spec(arguments)

    import torch

    from dbctrl.atomic import write_atomically
    from dbctrl.inference.checks import checked_model
    from dbctrl.inference.drift import filter_of
    from dbctrl.inference.experiment import checked_experiment
    from dbctrl.inference.likelihood import on_trial
    from dbctrl.records.reading import check_records
    from dbctrl.reports.filtering import default_observables, states_file, states_plot
    from dbctrl.reports.fit_page import check_page
    from dbctrl.tasks.spec import build_task, override

    task = build_task(spec)
    observables = {
        text: operator
        for text in arguments.observable or ()
        if (operator := build_task(override(spec, {"observable": text})).observable) is not None
    } or default_observables(task)
    with speaking_of_options(), torch.no_grad():
        records = named_records(arguments, task)
        print(describe(records), flush=True)
        starts, is_raw = named_starts(arguments, task), task.detector is not None
        known = (task.period, is_raw, None, task, named_policy(arguments))
        data = checked_experiment(records, task.system, starts, None, None, *known)
        if not is_raw:
            check_records(records, task.system)
        model = filter_of(task, data, data.substeps(task.system, arguments.substeps), still=True)
        with progress.stage("filtering", announce=False):
            run = model.run(data, observables, arguments.save_every, save_states=True)
        with progress.stage("testing the model", announce=False), on_trial():
            check = checked_model(model, data)
    assert run.log_likelihood is not None
    print(f"Log-likelihood: {float(run.log_likelihood.sum()):.2f}\n\n{check.table()}\n")
    print(f"States: {write_atomically(folder / STATES_FILE, states_file(run, observables))}")
    print(f"Plot: {write_atomically(folder / PLOT_FILE, states_plot(run, data, observables))}")
    for name, found in run.posterior.items():
        last = estimate(float(found.mean[0, -1]), float(found.deviation[0, -1]))
        print(f"At the end of the first record, {name} = {last}")
    page = check_page(check, task.name, f"{arguments.records[0]}: {describe(records)}")
    print(f"Tests of the model: {write_atomically(folder / PAGE_FILE, page)}")
