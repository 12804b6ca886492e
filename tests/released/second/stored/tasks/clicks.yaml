# Every kind of measurement at once, with a gate and a control of the measurement.
format: 2
name: clicks

error: 0.05

hamiltonian: Z/2
channels:
  light: {operator: sm, rate: 2, efficiency: 0.6, counting: true, dark_rate: 0.1}
  probe: {operator: X, rate: 0.5, efficiency: 0.7, phase: phi}
gates:
  flip: {generator: angle*X/2, periods: 1..5}
measurements:
  weak:
    kraus: [cos(0.6 + 0.2*Z), sin(0.6 + 0.2*Z)]
    confusion: [[1 - error, error], [error, 1 - error]]
controls:
  drive: {operator: Y/2, limit: 5}
  angle: {range: [0, pi]}
  phi:
start: mixed
goal: final
cost: 1 - expect(|0><0|)^2
period: 0.05
delay: 0.05
duration: 0.4
