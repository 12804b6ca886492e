# Hold a decaying qubit in a superposition, from its fluorescence. All is in seconds and rad/s,
# and follows from `rate`, so that rate: 1 is the same problem in units of the lifetime.
format: 1
name: qubit

rate: 1e6
detuning: 0

hamiltonian: detuning/2*Z
channels:
  fluorescence: {operator: sm, rate: rate}
controls: [X/2, Y/2, Z/2]
start: "|1>"
target: cos(pi/3)*|0> + sin(pi/3)*|1>

efficiency: 0.7
limit: 10*rate
period: 0.02/rate
delay: 2*period
duration: 6/rate

training: {steps: 200}
