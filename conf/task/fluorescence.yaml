# Keep a decaying qubit excited, from its homodyne signal (Schäfer et al., arXiv:2101.01190).
format: 1
name: fluorescence

detuning: 20
rate: 1

subsystems: 1
hamiltonian: detuning/2*Z
channels:
  decay: {operator: sm, rate: rate}
controls: [X/2]
start: mixed
target: "|0>"

efficiency: 1
limit: 10
period: 0.02
delay: 0
duration: 3
