# Hold three photons in a cavity that a stream of atoms probes. A period is the time between atoms.
format: 2
name: photon_box

lifetime: 800
thermal_photons: 0.05
missed: 0.2  # the share of atoms that are not detected
mistaken: 0.1  # and of those that are detected in the wrong state
right: 1 - missed - mistaken
theta: pi/4 + (N - 3)*pi/8

subsystems: {cavity: 10}
channels:
  loss: {operator: a, rate: (1 + thermal_photons)/lifetime, efficiency: 0}
  gain: {operator: a', rate: thermal_photons/lifetime, efficiency: 0}
measurements:
  atom:
    kraus: [cos(theta), sin(theta)]
    confusion: [[right, mistaken, missed], [mistaken, right, missed]]
controls:
  push: {operator: i*(a' - a), limit: 0.1}
start: coherent(sqrt(3))
target: "|3>"
truncations: {}  # the problem is stated for these ten levels

period: 1
delay: 4
duration: 600

rules:
  lyapunov: {gain: 0.15, threshold: 0.1}
