# Excite a transmon and keep it excited: see each T1 decay in the dispersive record, and undo it
# without leaking into the third level. Times are in µs, frequencies in rad/µs.
format: 1
name: transmon

anharmonicity: -2*pi*220
measurement_rate: 10

subsystems: {transmon: 3}
hamiltonian: anharmonicity/2*N*(N - 1)  # in the frame of the drive
channels:
  readout: {operator: N - 1/2, rate: measurement_rate}  # zero midway between |0> and |1>
T1: 20
T2: 15
controls:
  in_phase: (a + a')/2
  quadrature: i*(a' - a)/2
start: "|0>"
target: "|1>"
truncations: {}  # the third level is the leakage under study

efficiency: 0.4
limit: 2*pi*8
period: 0.02
delay: 0.2
duration: 8

training: {steps: 1000, batch: 128, horizon: 3, substeps: 2, learning_rate: 0.007}
