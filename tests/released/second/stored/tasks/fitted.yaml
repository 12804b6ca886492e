# parameter                 value            statistical error  sampling error
# ------------------------  ---------------  -----------------  --------------
# drive                     4.04 ± 0.17      0.16               0.023
# detector.gain[0, 0]       -3.011 ± 0.062
# detector.offset[0]        0.514 ± 0.012
# detector.memory[0, 0, 0]  0.4119 ± 0.0072
# ± is one standard error. Log-likelihood -13402.28, misfit 0.94 (about 1 for a good model). The detector's memory has the order 1.
# the records fit drive=-4.037 as well as 4.037; take its sign from elsewhere, or start the records from a state that shows it
format: 2
drive: 4.0372674595351405
efficiency: 0.6
hamiltonian: drive/2*Y
channels:
  readout: {operator: Z, rate: 2}
controls: [Y]
limit: 5
start: '|0>'
target: '|1>'
period: 0.02
duration: 1
detector:
  gain:
  - [-3.0111673516561432]
  offset: [0.5140671246671497]
  memory:
  - - [0.4118722888376129]
  period: 0.02
  initial: [0.5140671246671497]
