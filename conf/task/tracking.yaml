# Follow a qubit's wandering frequency with one Ramsey shot in each period. In microseconds.
format: 3
name: tracking

sigma: 2*pi*0.02
delta: 0
spread:
  delta: {normal: sigma, correlation_time: 2000}

hamiltonian: (delta - f)*Z/2
T2: 20
gates:
  open: {generator: pi/4*Y}
  close: {generator: pi/4*X}
measurements:
  shot:
    kraus: ["|0><0|", "|0><1|"]  # and reset
    confusion: [[0.95, 0.05], [0.1, 0.9]]
controls:
  f: {limit: 4*sigma}
  tau: {range: [1, 18]}
order: [open, {wait: tau}, close, shot]

start: "|0>"
cost: ((delta - f)/sigma)^2
period: 20
duration: 4000
