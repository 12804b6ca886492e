# Keep any state of the three-qubit code against bit flips, from two noisy parity records.
format: 3
name: bit_flip_memory

flip: 0.02  # the rate of errors on each qubit

subsystems: 3
channels:
  first: {operator: Z1*Z2, rate: 2}
  second: {operator: Z2*Z3, rate: 2}
  flips: {operator: "X[k] for k in 1..3", rate: flip, efficiency: 0}
controls: ["X[k] for k in 1..3"]
code: ["|000>", "|111>"]
logical:  # read by majority, so that one flip still decodes
  X: XXX
  Z: (Z1 + Z2 + Z3 - ZZZ)/2
break_even: 3/(4*flip)  # one bare qubit: Y and Z decay at twice the rate, and X not at all

efficiency: 0.6
limit: 20
period: 0.025
delay: 0.05
duration: 10
