# Steer two qubits to an entangled state and hold them there, from two delayed, noisy records.
format: 1
name: bell_steer

alpha: 0.75  # the target's weight on |00>
rate: 3

subsystems: 2
channels:
  parity: {operator: X1*(1 - Z1*Z2)/2, rate: rate}
  phase: {operator: Z1*(1 - X1*X2)/2, rate: rate}
controls: all  # the 15 Pauli strings; `local` is X, Y and Z on each qubit
start: mixed
target: sqrt(alpha)*|00> + sqrt(1 - alpha)*|11>

efficiency: 0.7
limit: 30
period: 0.01
delay: 0.05
duration: 8

training:
  start: linear
  steps: 500
  horizon: 4
  long_every: 5
  learning_rate: 0.01
  validation_every: 50
