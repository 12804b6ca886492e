# Four spins to the Dicke state with two up, by measuring Jz and turning about y.
format: 1
name: dicke

subsystems: 4
channels:
  probe: {operator: "sum(Z[k] for k in 1..4)/2", rate: 1}
controls: ["sum(Y[k] for k in 1..4)/2"]
start: "|++++>"
target: unit(|0011> + |0101> + |0110> + |1001> + |1010> + |1100>)

efficiency: 0.6
limit: 10
period: 0.02
delay: 0.06
duration: 10
