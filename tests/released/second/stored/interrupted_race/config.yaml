command: dbctrl train +task=words.yaml policy=auto training.steps=24 training.batch=8
  training.budget=0.02 training.validation_trajectories=16 training.substeps=auto
  logger=none evaluation.trajectories=8 evaluation.substeps=auto 'evaluation.baselines=[none]'
seed: 0
solver: kraus
policy: {kind: auto}
training: {steps: 24, batch: 8, budget: 0.02, validation_trajectories: 16, substeps: auto,
  start: auto}
evaluation:
  trajectories: 8
  substeps: auto
  baselines: [none]
  effort: 1.0
logger: {kind: none}
trainer: {accelerator: cpu, devices: 1, num_nodes: 1}
task:
  format: 2
  name: words
  estimate: 0.6
  code: 0.8
  logical: 1.5
  time_cost: 0.001
  break_even: 2
  score_every: 0.3
  wait: 0.1
  stop: 0.05
  hamiltonian: logical/2*Z + wait*X
  channels:
    decay: {operator: sm, rate: break_even, efficiency: code}
  spread:
    logical: {normal: stop}
  controls: [X, Y]
  start: '|+>'
  target: cos(estimate)*|0> + exp(i*score_every)*sin(estimate)*|1>
  power_cost: time_cost
  limit: 10
  period: 0.02
  delay: 0.04
  duration: 0.2
