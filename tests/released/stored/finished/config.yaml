command: dbctrl train +task=numbers.yaml policy.hidden=4 logger=none evaluation.trajectories=8
  'evaluation.baselines=[none,constant]'
seed: 0
solver: kraus
policy: {kind: recurrent, hidden: 4}
training: {steps: 4, batch: 8, learning_rate: 0.005, warmup: 0.3, gradient_clip: 1.0,
  horizon: null, substeps: 1, hold_weight: 1.0, mean_weight: 0.5, final_weight: 0.0,
  hold_from: 0.5, long_every: 0, long_factor: 4, validation_every: 2, validation_trajectories: 8,
  start: auto}
evaluation:
  trajectories: 8
  substeps: 4
  baselines: [none, constant]
  effort: 1.0
logger: {kind: none}
trainer: {accelerator: cpu, devices: 1, num_nodes: 1}
task:
  format: 1
  name: numbers
  goal: 0.6
  cost: 0.001
  detector: 0.8
  gates: 1.5
  measurements: 2
  hamiltonian: gates/2*Z
  channels:
    decay: {operator: sm, rate: measurements, efficiency: detector}
  controls: [X, Y]
  start: '|+>'
  target: cos(goal)*|0> + sin(goal)*|1>
  power_cost: cost
  limit: 10
  period: 0.02
  delay: 0.04
  duration: 0.2
  training: {steps: 4, batch: 8, validation_every: 2, validation_trajectories: 8}
