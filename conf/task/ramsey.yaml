# Find a frequency between 0 and 1 MHz from twenty Ramsey shots. In microseconds.
format: 3
name: ramsey

w: pi
spread:
  w: {uniform: pi}
estimate: w

hamiltonian: w*Z/2
T2: 10
gates:
  open: {generator: pi/4*Y}
  turn: {generator: phi*Z/2}
  close: {generator: -pi/4*Y}
measurements:
  shot:
    kraus: ["|0><0|", "|0><1|"]  # and reset
    confusion: [[0.95, 0.05], [0.1, 0.9]]
controls:
  tau: {range: [0.05, 10]}
  phi: {limit: pi}
order: [open, {wait: tau}, turn, close, shot]

start: "|0>"
period: 20
duration: 400
