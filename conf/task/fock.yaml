# Two photons held in a lossy cavity, by a weak count of its photons and a displacement.
format: 1
name: fock

subsystems: [8]
channels:
  number: {operator: N, rate: 1}
T1: 50
controls: [x, p]
start: "|0>"
target: "|2>"

efficiency: 0.8
limit: 10
period: 0.02
delay: 0.04
duration: 12
