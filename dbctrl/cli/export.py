"""`dbctrl export`: one controller step as an ONNX file."""

import argparse
from pathlib import Path

from dbctrl.errors import InputError


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "dbctrl export",
        description="Write one step of a policy as ONNX, and check it in onnxruntime.",
    )
    add = parser.add_argument
    add("policy", metavar="POLICY", help="a shipped name, a run folder or a policy file")
    add("--out", type=Path, default="policy.onnx", metavar="FILE", help="default: policy.onnx")
    add("--force", action="store_true", help="replace the file if it exists")
    add("--trust", action="store_true", help="import the class that the policy file names")
    arguments = parser.parse_args(argv)
    out = arguments.out.expanduser()
    if out.exists() and not out.is_dir():
        if out.suffix.lower() != ".onnx":
            raise InputError(f"{out} exists and is no .onnx file; choose another --out")
        if not arguments.force:
            raise InputError(f"{out} exists; choose another --out, or add --force to replace it")

    from dbctrl.deploy.onnx_step import export_policy
    from dbctrl.storage.policy_file import load_policy

    policy = load_policy(arguments.policy, trust=arguments.trust)
    done, task = export_policy(policy, out, replace=arguments.force), policy.task
    memory = f"[batch, {done.memory_size}]"
    print(
        f"Wrote {done.path}\n"
        f"  inputs         record [batch, {len(task.system.monitored)}], memory {memory}"
        " (zeros at first)\n"
        f"  outputs        amplitudes [batch, {len(task.system.controls)}], next_memory {memory}\n"
        f"  timing         period {task.period:g}, delay {task.delay:g}\n"
        f"  weights        {done.weights:,}\n"
        f"  multiply-adds  {done.multiply_adds:,} a step\n"
        f"  onnxruntime    agrees on {done.checked_steps} steps, to {done.error:.0e} of the "
        "largest amplitude"
    )
