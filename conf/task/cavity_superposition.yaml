# From a thermal cavity to a superposition of one, two and three photons, by measurements and a qubit.
# The qubit starts in |0>, its excited state.
format: 2
name: cavity_superposition

levels: 20
photons: 1  # the mean before truncation
alpha: alpha_re + i*alpha_im
beta: beta_re + i*beta_im
angle: gamma*N[cavity] + delta/2
last: duration/period - 1

subsystems: {cavity: levels, qubit: 2}
gates:
  rotation:
    generator: (alpha*sp[qubit] + conj(alpha)*sm[qubit])/2
    periods: 1..last
  exchange:
    generator: (beta*a[cavity]*sp[qubit] + conj(beta)*a[cavity]'*sm[qubit])/2
    periods: 1..last
measurements:
  ancilla:
    kraus: [cos(angle), sin(angle)]
    periods: 0..last - 1
controls: [alpha_re, alpha_im, beta_re, beta_im, gamma, delta]
start: on(cavity, thermal(photons))*on(qubit, |0><0|)
goal: final
target: unit(|1,0> + |2,0> + |3,0>)

period: 1
duration: 6
