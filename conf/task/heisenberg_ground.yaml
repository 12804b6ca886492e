# Cool an open Heisenberg chain to its ground state, from a record of its energy.
format: 1
name: heisenberg_ground

n: 4  # the number of spins, even
offset: 18  # makes the spectrum positive, up to n = 10
rate: 0.4
bond: k -> X[k]*X[k+1] + Y[k]*Y[k+1] + Z[k]*Z[k+1]

subsystems: n
hamiltonian: sum(bond(k) for k in 1..n-1) + offset
channels:
  energy: {operator: hamiltonian, rate: rate}
controls:
  bond: bond(k) for k in 1..n-1
  current: i*comm(bond(k), bond(k+1)) for k in 1..n-2
start: tensor(unit(|10> - |01>) for k in 1..n/2)
target: ground(hamiltonian)

efficiency: 1
limit: 10
period: 2/300
delay: 0
duration: 2
