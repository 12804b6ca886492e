# `dbctrl train --help` lists every setting; docs/training.md explains them.
defaults:
  - policy: auto
  - solver: kraus
  - logger: wandb
  - trainer: cpu
  - training/optimizer: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_

seed: 0
trust: false # set by --trust: lets the task name classes of your own
resume: false # a run folder to continue, or true for the one that hydra.run.dir names

task_file: null # set by +task=NAME or +task=FILE.yaml
task: {} # changes to that task, such as task.efficiency=0.95
training: {} # changes to the defaults and to what the task suggests, such as training.steps=800
evaluation: {}

hydra:
  output_subdir: null
  run:
    dir: "" # a new folder under runs/TASK
  sweep:
    dir: "" # a new folder under runs/sweeps
    subdir: ${hydra.job.num}
