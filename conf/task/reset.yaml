# Reset a three-level transmon, and let it go as soon as that is worth it. In microseconds.
format: 3
name: reset

subsystems: [3]
channels:
  I: {operator: "|1><1| - |0><0|", rate: 4, efficiency: 0.4}
  Q: {operator: "1.5*|2><2|", rate: 4, efficiency: 0.4}
  heating: {operator: a', rate: 0.02/30, efficiency: 0}
T1: 30
truncations: {}  # the third level is real, and no cut-off
gates:
  upper: {generator: "ef*(|1><2| + |2><1|)/2"}
  lower: {generator: "ge*(|0><1| + |1><0|)/2"}
controls:
  ef: {range: [0, pi]}
  ge: {range: [0, pi]}
  done: {range: [0, 1]}
order: [upper, lower, {stop: done}, {wait: period}]

start: 0.45*|0><0| + 0.45*|1><1| + 0.1*|2><2|
target: "|0>"
goal: final
time_cost: 0.01  # a microsecond costs as much as an error of 1%
period: 0.1
duration: 3
