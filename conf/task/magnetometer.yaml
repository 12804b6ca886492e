# Sense a field along y with 20 atoms, whose Jz is measured continuously. A coil can cancel the
# field, which keeps the spin where it is most sensitive. Fields are in radians per unit of time.
format: 3
name: magnetometer

atoms: 20
prior: 1.5
field: 0
spread:
  field: {normal: prior}
estimate: field

subsystems: [atoms + 1]
hamiltonian: (field - coil)*Jy
channels:
  probe: {operator: Jz, rate: 0.5}
controls:
  coil: {limit: 6}
start: spin_coherent(pi/2, 0)
observables:  # for the report
  Jx: Jx
  Jz: Jz
  variance of Jz: expect(Jz^2) - expect(Jz)^2

period: 0.02
duration: 1
