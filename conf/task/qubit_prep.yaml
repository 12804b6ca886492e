# Hold a qubit at a point of the Bloch sphere while its decay and its pumping are monitored.
format: 1
name: qubit_prep

theta: pi/4  # the target's Bloch angles
phi: pi/4
decay_rate: 1
pump_rate: 4

subsystems: 1
channels:
  decay: {operator: sm, rate: decay_rate}
  pump: {operator: sp, rate: pump_rate}
controls: [X, Y, Z]
start: "|1>"
target: cos(theta/2)*|0> + exp(i*phi)*sin(theta/2)*|1>

efficiency: 0.7
limit: 30
period: 0.01
delay: 0.05
duration: 8
