# Keep any state of the binomial code against photon loss, from noisy parity checks. In microseconds.
# The code is that of Michael et al. (arXiv:1602.00008). The textbook rule is recover = pi after an
# odd parity, and a small tilt against the drift of no jump after an even one.
format: 3
name: binomial

subsystems: [6]
T1: 578
truncations: {}  # no gate leads beyond the fifth level
zero: unit(|0> + |4>)
repair: zero*<3| + |2><1|
flip: zero*<2| + |3><1|
gates:
  recovery: {generator: recover*(repair + repair')/2}
  no_jump: {generator: "tilt*(i*|0><4| - i*|4><0|)"}
measurements:
  parity:
    kraus: [abs(cos(pi*N/2)), abs(sin(pi*N/2))]
    confusion: [[0.995, 0.005], [0.02, 0.98]]
controls:
  recover: {limit: 3.5}
  tilt: {limit: 0.3}
order: [recovery, no_jump, {wait: period}, parity]

code: [zero, "|2>"]
logical:  # one lost photon still decodes
  X: flip + flip'
  Z: zero*zero' + |3><3| - |2><2| - |1><1|
break_even: 1.5*578  # the lifetime of a qubit in the two lowest levels

period: 23
duration: 2300
