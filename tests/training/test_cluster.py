"""Under a scheduler, whose environment is imitated here. scripts/slurm.sh runs a real one."""

import json
from pathlib import Path

import pytest

import dbctrl
from dbctrl import InputError
from dbctrl.cli.main import main
from dbctrl.cluster import is_first_process, job_label
from dbctrl.training import job
from dbctrl.training.checkpoint import RunFolder
from dbctrl.training.trainer import trainer_of
from support.training import DECAY, quick_task, same_weights

BATCH_SCRIPT = {"JOB_ID": 7, "NTASKS": 4, "NNODES": 1, "PROCID": 0, "LOCALID": 0, "NODEID": 0}


@pytest.fixture
def slurm(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def enter(**more):
        for name, value in (BATCH_SCRIPT | more).items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))

    return enter


@pytest.mark.parametrize("more", [{}, {"STEP_NUM_TASKS": 4, "PROCID": 3, "LOCALID": 3}])
def test_one_process_ignores_the_allocation_and_a_stray_checkpoint(slurm, more):
    alone = dbctrl.train(quick_task(), "recurrent", steps=1, progress=False)
    slurm(**more)
    Path("hpc_ckpt_1.ckpt").write_text("another program's")
    assert same_weights(dbctrl.train(quick_task(), "recurrent", steps=1, progress=False), alone)
    assert [path.name for path in Path().iterdir()] == ["hpc_ckpt_1.ckpt"]


def test_without_srun_ddp_starts_its_own_processes(slurm):
    slurm()
    environment = trainer_of({"devices": 2}).strategy.cluster_environment
    assert not environment.creates_processes_externally and environment.world_size() == 2


def test_under_srun_its_tasks_are_the_processes(slurm):
    slurm(NTASKS=8, STEP_NUM_TASKS=4, STEP_NODELIST="node[3-4]", PROCID=3, LOCALID=1, NODEID=1)
    options = {"devices": 2, "num_nodes": 2}
    environment = trainer_of(options).strategy.cluster_environment
    assert (environment.world_size(), environment.global_rank()) == (4, 3)
    assert environment.main_address == "node3" and not is_first_process(options)
    with pytest.raises(InputError, match="srun --nodes=1 --ntasks-per-node=2"):
        trainer_of({"devices": 2})


def test_nodes_that_nobody_starts_are_not_waited_for(slurm):
    slurm()
    with pytest.raises(InputError, match="MASTER_ADDR"):
        trainer_of({"num_nodes": 2})


def test_a_label_tells_apart_the_commands_and_copies_of_one_job(slurm):
    assert job_label(["a"], {}) == ""
    slurm()
    labels = [job_label(["a"], {}), job_label(["b"], {}), job_label(["a"], {"devices": 2})]
    slurm(PROCID=1)
    assert len({*labels[:2], job_label(["a"], {})}) == 3
    assert job_label(["a"], {"devices": 2}) == labels[2]


@pytest.mark.parametrize("place", [[], ["hydra.run.dir=runs/decay/mine"]])
def test_a_requeued_job_finds_its_folder_and_resumes(slurm, monkeypatch, place):
    Path("decay.yaml").write_text(DECAY)
    command = ["train", "+task=decay.yaml", "policy=recurrent", "logger=none", *place]
    command += ["evaluation.trajectories=2", "evaluation.baselines=none"]
    validated, steps = RunFolder.on_train_epoch_end, []

    def preempting(self, trainer, module):
        validated(self, trainer, module)
        steps.append(module.trial.step)
        if steps == [2]:
            raise SystemExit(143)

    def results_only(folder, comparison, history, *arguments, **options):
        (folder / "results.json").write_text(json.dumps(history))
        return {"report.html": folder}

    monkeypatch.setattr(RunFolder, "on_train_epoch_end", preempting)
    monkeypatch.setattr(job, "write_outputs", results_only)
    slurm()
    with pytest.raises(SystemExit):
        main(command)
    slurm(RESTART_COUNT=1)
    main(command)
    (results,) = Path("runs/decay").glob("*/results.json")
    assert len(list(Path("runs/decay").iterdir())) == 1
    assert [0, *steps] == [row["step"] for row in json.loads(results.read_text())] == [0, 2, 4]
