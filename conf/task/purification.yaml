# Purify a thermal cavity with five measurements, each chosen from the outcomes before it.
format: 2
name: purification

levels: 30
photons: 2  # the mean before truncation

subsystems: {cavity: levels}
measurements:
  ancilla:
    kraus: [cos(gamma*N + delta/2), sin(gamma*N + delta/2)]
controls:
  gamma: {limit: pi}
  delta: {limit: 2*pi}
start: thermal(photons)
goal: final
cost: 1 - purity(rho)

period: 1
duration: 5

rules: [binary_digits]
