# With no format line. `goal` is a word that later formats give a meaning, and two are mappings.
final: "|1>"
goal: final
cost: 2
detector: {shape: [2, 2], entries: [[0, 1, 1, 0]]}
gates: {shape: [2, 2], entries: [[0, 1, 0, -1], [1, 0, 0, 1]]}
measurements: [[1, 0], [0, -1]]

hamiltonian: cost*measurements
channels:
  - {operator: detector, heterodyne: true, efficiency: 0.5}
controls: [gates]
start: "|0>"
target: goal
period: 0.02
duration: 0.2
