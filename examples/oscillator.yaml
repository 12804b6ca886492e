# Cool an oscillator whose position is measured, with a force u that has a cost: <H0> + u^2/2.
format: 1
name: oscillator

rate: 0.2
levels: 10

subsystems: {oscillator: levels}
hamiltonian: N + 1/2  # (x^2 + p^2)/2, which in a truncated basis would misplace the top level
channels:
  position: {operator: x, rate: rate}
controls:
  force: -x
start: "|0>"
observable: hamiltonian
power_cost: 1/2

efficiency: 0.7
limit: 3
period: 0.1
duration: 20

training: {steps: 200, batch: 32, learning_rate: 0.01}
