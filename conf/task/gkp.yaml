# Keep any state of a GKP qubit by the small-Big-small circuit. A period is half a cycle, in microseconds.
# Every control is an offset from the standard protocol.
# The circuit is that of Sivak et al. (arXiv:2211.09116), with the waits and the strongest noise of
# Puviani et al. (arXiv:2312.07391).
format: 3
name: gkp

levels: 100
subsystems: {cavity: levels, ancilla: 2}
T1: [245, 50]
T2: [null, 60]
rotation: u, v -> (u*X[ancilla] + v*Y[ancilla])/2
displacement: b -> i*(b*a[cavity]' - conj(b)*a[cavity])*Z[ancilla]/2
gates:
  turn: {generator: "(pi/2 + frame)*N[cavity]"}
  first: {generator: "rotation(x_a, pi/2 + y_a)"}
  small: {generator: "displacement(re_a + i*(0.2 + im_a))"}
  second: {generator: "rotation(x_b - pi/2, y_b)"}
  big: {generator: "displacement(sqrt(2*pi) + re_b + i*im_b)"}
  third: {generator: "rotation(pi/2 + x_c, y_c)"}
  small_again: {generator: "displacement(re_c + i*(0.2 + im_c))"}
  fourth: {generator: "rotation(x_d, y_d - pi/2)"}
  echo: {unitary: "X[ancilla]"}
measurements:
  read: {kraus: ["on(ancilla, |0><0|)", "on(ancilla, |0><1|)"]}  # and reset
controls: [x_a, y_a, x_b, y_b, x_c, y_c, x_d, y_d, re_a, im_a, re_b, im_b, re_c, im_c, frame]
limit: 0.5
order: [turn, {wait: 1.1}, first, small, echo, {wait: 0.5}, second, big, echo, {wait: 0.7},
        third, small_again, echo, {wait: 0.3}, fourth, {wait: 0.1}, read, {wait: 2.3}]

code: ["tensor(on(cavity, gkp(0, 0.34)), on(ancilla, |0>))", "tensor(on(cavity, gkp(1, 0.34)), on(ancilla, |0>))"]
logical:  # by the bin that a quadrature falls in
  X: on(cavity, 2*step(cos(sqrt(pi)*p)) - 1)
  Z: on(cavity, 2*step(cos(sqrt(pi)*x)) - 1)
score_every: 4  # half-cycles, after which the logical frame is back
break_even: 1.5*245  # the lifetime of a qubit in the cavity's two lowest levels

period: 5
duration: 1000
