"""`dbctrl filter`: the state trajectories that measured records imply."""

from pathlib import Path

from dbctrl.cli.records import (
    describe,
    named_records,
    named_spec,
    parsed,
    records_parser,
    speaking_of_options,
)
from dbctrl.errors import InputError
from dbctrl.storage.folder import new_folder

STATES_FILE, PLOT_FILE = "states.npz", "states.png"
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
    if out and (out.is_file() or (out / STATES_FILE).exists() or (out / PLOT_FILE).exists()):
        raise InputError(f"{out} is a file or already holds filtered states; choose another --out")
    spec = named_spec(arguments)

    import torch

    from dbctrl.atomic import write_atomically
    from dbctrl.loop.replay import replay
    from dbctrl.records.reading import check_records
    from dbctrl.reports.filtering import default_observables, states_file, states_plot
    from dbctrl.tasks.spec import build_task, override

    task = build_task(spec)
    observables = {
        text: operator
        for text in arguments.observable or ()
        if (operator := build_task(override(spec, {"observable": text})).observable) is not None
    } or default_observables(task)
    with speaking_of_options(), torch.no_grad():
        records = named_records(arguments, task)
        print(describe(records))
        check_records(records, task.system)
        run = replay(
            task.system,
            task.start,
            records.values,
            records.dt or task.period,
            observables,
            amplitudes=records.amplitudes,
            substeps=arguments.substeps,
            save_every=arguments.save_every,
            save_states=True,
        )
    assert run.log_likelihood is not None
    folder = out or new_folder(Path("runs", "filter"))
    print(f"Log-likelihood: {float(run.log_likelihood.sum()):.2f}")
    print(f"States: {write_atomically(folder / STATES_FILE, states_file(run, observables))}")
    print(f"Plot: {write_atomically(folder / PLOT_FILE, states_plot(run, records, observables))}")
