# Submits each job of a sweep to SLURM, with one task for each process of the trainer.
# dbctrl adds a GPU for each if the trainer uses one. Needs the extra `slurm`.
defaults:
  - submitit_slurm

name: dbctrl
nodes: ${trainer.num_nodes}
tasks_per_node: ${trainer.devices}
cpus_per_task: 4
mem_gb: 8
timeout_min: 120
max_num_timeout: 3 # so often, a job that runs out of time is requeued, and resumes
partition: null
