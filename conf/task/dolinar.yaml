# Tell the weak coherent pulses ±alpha apart, by counting them behind a displacement.
# The unknown sign is a qubit, and the cost is the error of the best guess at the end.
format: 2
name: dolinar

alpha: sqrt(0.5)

subsystems: 1
channels:
  counter: {operator: alpha*Z, counting: true, displacement: beta}
controls:
  beta: {limit: 5}
start: mixed
goal: final
cost: (1 - abs(expect(Z)))/2

efficiency: 1
period: 0.01
duration: 1

rules:
  dolinar: {amplitude: alpha}
