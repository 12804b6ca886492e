# Continuous correction of bit flips on three qubits, from two noisy parity records.
format: 1
name: bit_flip

flip: 0.02  # the rate of errors on each qubit

subsystems: 3
channels:
  first: {operator: Z1*Z2, rate: 2}
  second: {operator: Z2*Z3, rate: 2}
  flips: {operator: "X[k] for k in 1..3", rate: flip, efficiency: 0}
controls: ["X[k] for k in 1..3"]
start: "|000>"
target: "|000>"

efficiency: 0.6
limit: 20
period: 0.025
delay: 0.05
duration: 10
