# Entangle two qubits by a half-parity measurement and one rotation that acts on both alike.
format: 1
name: half_parity

rate: 1

subsystems: 2
channels:
  half_parity: {operator: (Z1 + Z2)/2, rate: rate}
controls: [(Y1 + Y2)/2]
start: "|++>"
target: unit(|01> + |10>)

efficiency: 1
limit: 30
period: 0.01
delay: 0
duration: 2
