"""`dbctrl export`: one controller step as C, as Verilog or as an ONNX file."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from dbctrl import progress
from dbctrl.errors import InputError
from dbctrl.formatting import aligned, printable
from dbctrl.locks import reserved_files

if TYPE_CHECKING:
    from dbctrl.deploy.c.export import ExportedC
    from dbctrl.tasks.task import Task

_NOT_ONNX = (".h", ".cc", ".cpp", ".hpp", ".v", ".sv", ".vhd", ".vhdl")
_TRAINING_STEPS = 60


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "dbctrl export",
        description="Write one step of a policy as C or ONNX, with test vectors, and check it.",
    )
    add = parser.add_argument
    add("policy", metavar="POLICY", help="a shipped name, a run folder or a policy file")
    add(
        "--out",
        type=Path,
        metavar="FILE",
        help="NAME.c or NAME.onnx; default: policy.onnx, or policy.c with --bits, or PREFIX.c",
    )
    add("--bits", type=int, metavar="N", help="compute in integers of N bits, from 2 to 24")
    add(
        "--train",
        type=int,
        nargs="?",
        const=_TRAINING_STEPS,
        metavar="STEPS",
        help=f"first train the policy at that word length (default: {_TRAINING_STEPS} steps)",
    )
    add("--fpga", action="store_true", help="also write the integer step as Verilog, by da4ml")
    add("--prefix", metavar="NAME", help="begins the names in C, as in NAME_step; default: policy")
    add("--trajectories", type=int, default=2000, metavar="N", help="for the scores of --bits")
    add("--force", action="store_true", help="replace the files if they exist")
    add("--trust", action="store_true", help="import the class that the policy file names")
    # argparse's abbreviations of --force and --trust, from before they had neighbours
    add("--f", dest="force", action="store_true", help=argparse.SUPPRESS)
    add("--t", "--tr", dest="trust", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args(argv)
    integers, prefixed = arguments.bits is not None, arguments.prefix is not None
    if not integers and (arguments.fpga or arguments.train is not None):
        option = "--fpga" if arguments.fpga else "--train"
        raise InputError(f"{option} needs a word length; add one, such as --bits 8")
    stem = arguments.prefix.rstrip("_") if prefixed else "policy"
    out = (arguments.out or Path(stem + (".c" if integers or prefixed else ".onnx"))).expanduser()
    if out.suffix.lower() == ".c":
        _export_c(arguments, out)
    elif integers or prefixed or out.suffix.lower() in _NOT_ONNX:
        raise InputError(
            f"--out {out} is no C file; end it in .c, which also writes the header, and with "
            "--bits N --fpga the Verilog"
        )
    else:
        with reserved_files(out, option="--out"):
            _export_onnx(arguments, out)


def _print(title: str, rows: dict[str, str]) -> None:
    print(
        printable(title),
        *(f"  {name:<15}{printable(text)}" for name, text in rows.items()),
        sep="\n",
    )


def _timing(task: "Task") -> str:
    return f"period {task.period:g}, delay {task.delay:g}"


def _export_onnx(arguments: argparse.Namespace, out: Path) -> None:
    if out.exists():
        if out.suffix.lower() != ".onnx":
            raise InputError(f"{out} exists and is no .onnx file; choose another --out")
        if not arguments.force:
            raise InputError(f"{out} exists; choose another --out, or add --force to replace it")

    from dbctrl.deploy.onnx_step import export_policy, vectors_path
    from dbctrl.deploy.twin import Source
    from dbctrl.storage.policy_file import load_policy

    policy = load_policy(arguments.policy, trust=arguments.trust)
    done, task = export_policy(policy, out, replace=arguments.force), policy.task
    memory, columns = f"[batch, {done.memory_size}]", Source.of(policy, task).columns
    rows = {
        "inputs": f"record [batch, {columns}], memory {memory} (zeros at first)",
        "outputs": f"amplitudes [batch, {len(task.system.controls)}], next_memory {memory}",
        "timing": _timing(task),
        "weights": f"{done.weights:,}",
        "multiply-adds": f"{done.multiply_adds:,} a step",
        "onnxruntime": f"agrees on {done.checked_steps} steps, to {done.error:.0e} of the "
        "largest amplitude",
        "test vectors": str(vectors_path(out)),
    }
    _print(f"Wrote {done.path}", rows)


def _export_c(arguments: argparse.Namespace, out: Path) -> None:
    from dbctrl.deploy.c.export import PREFIX, as_prefix, planned_files, reserved, write_c
    from dbctrl.deploy.fpga import require_da4ml
    from dbctrl.deploy.integers import as_word_length
    from dbctrl.deploy.word_training import train_integers
    from dbctrl.model.convert import as_count
    from dbctrl.storage.policy_file import load_policy, save_policy

    bits = None if arguments.bits is None else as_word_length(arguments.bits)
    prefix = as_prefix(PREFIX if arguments.prefix is None else arguments.prefix)
    paths, training = planned_files(out, arguments.fpga), arguments.train is not None
    kept = out.with_name(f"{out.stem}_{bits}_bits.safetensors")
    as_count(arguments.trajectories, "--trajectories", least=2)
    if arguments.fpga:
        require_da4ml()
    with reserved(paths + [kept] * training, arguments.force, "--out", "add --force to replace it"):
        policy = exported = load_policy(arguments.policy, trust=arguments.trust)
        if training and bits is not None:
            exported = train_integers(policy, bits, steps=as_count(arguments.train, "--train"))
            print(printable(f"Wrote {save_policy(kept, exported, policy.task)}"))
        done = write_c(exported, paths, None, bits, arguments.fpga, prefix)
    _report(done, policy.task)
    if done.twin is not None:
        from dbctrl.deploy.margins import excess, judged_by, shown
        from dbctrl.evaluation.scores import score

        with progress.stage("scoring the float policy and the integer twin"):
            first, second = (
                score(policy.task, c, arguments.trajectories) for c in (policy, done.twin)
            )
        figure = judged_by(policy.task)
        rows = [
            ["", figure, "against float"],
            ["float", shown(first, figure), ""],
            [f"{bits} bits", shown(second, figure), excess(second, first, figure)],
        ]
        print(f"\n{aligned(rows)}\n\nScored on the same {arguments.trajectories:,} trajectories.")


def _report(done: "ExportedC", task: "Task") -> None:
    code, header, vectors, check = done.files
    passed = f"{done.compiler}'s build passes them" + ", bit for bit" * (done.twin is not None)
    rows = {
        "arithmetic": "float32" if done.twin is None else f"integers of {done.twin.bits} bits",
        "timing": _timing(task),
        "memory": f"{done.memory_size:,} numbers, zeros at first",
        "multiply-adds": f"{done.multiply_adds:,} a step, and {done.operations['functions']:,} "
        "of tanh or sigmoid",
        "test vectors": f"{done.checked_steps:,} steps in {vectors} and {check}",
        "checked": passed if done.compiler else "not in C, for want of a working compiler",
    }
    _print(f"Wrote {code} and {header}", rows)
    if (hardware := done.hardware) is None:
        return
    from dbctrl.deploy.fpga import CLOCK_NS

    cycles, time = hardware.cycles, hardware.cycles * CLOCK_NS
    rows = {
        "operations": f"{hardware.adders:,} adders, {hardware.multipliers:,} multipliers, "
        f"{hardware.tables:,} tables",
        "size": f"about {hardware.luts:,} LUTs and {hardware.flip_flops:,} flip-flops, by da4ml",
        "latency": f"{cycles} cycles, or {time:g} ns if it meets a clock of {1e3 / CLOCK_NS:g} MHz",
        "timing": f"{_timing(task)}, in the task's unit of time",
        "  period": f"must last the {cycles} cycles: at that clock, a unit of at least "
        f"{time / task.period / 1e3:.3g} µs",
        "  delay": f"{task.delay_periods} periods, of which the step then takes up to one"
        if task.delay_periods
        else "none, which leaves the step no time; train with a delay of at least one period",
        "Verilator": f"gives the twin's bits on {hardware.checked_steps:,} closed-loop steps"
        if hardware.checked_steps
        else "is not installed, so the Verilog is unchecked",
    }
    _print(f"Wrote {hardware.folder}", rows)
    print("The Verilog has not been synthesised, and no board has run it.")
