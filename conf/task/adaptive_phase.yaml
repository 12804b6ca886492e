# Measure the phase of a single photon, by steering the phase of a homodyne detector.
# A perfect measurement leaves the reference, which starts entangled with the emitter, on its equator.
format: 2
name: adaptive_phase

subsystems: {reference: 2, emitter: 2}
channels:
  homodyne: {operator: "a[emitter]", phase: phi}
controls: [phi]
start: unit(|00> + |11>)
goal: final
cost: 1 - 2*abs(<0|ptrace(rho, reference)|1>)

efficiency: 1
period: 0.01
duration: 5

rules: [wiseman, heterodyne]
