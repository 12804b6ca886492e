# Format 1 takes every unknown key as a parameter, these five among them.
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
start: "|+>"
target: cos(goal)*|0> + sin(goal)*|1>
power_cost: cost
limit: 10
period: 0.02
delay: 0.04
duration: 0.2
training: {steps: 4, batch: 8, validation_every: 2, validation_trajectories: 8}
