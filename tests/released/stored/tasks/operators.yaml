# With no format line. The five names are a state, an operator, a table, an array and a function.
hold: "|0>"
goal: hold
cost: 1 - goal*goal'
detector: {step: 0.1, values: [0, 1, 0.5, 0, 0, 0, 0, 0, 0, 0]}
gates: [[0, 1], [1, 0]]
measurements: k -> k*Z

hamiltonian: detector(t)*gates
channels:
  - operator: measurements(0.5)
controls: [gates, Y]
start: "|+>"
observable: cost
period: 0.02
duration: 0.2
