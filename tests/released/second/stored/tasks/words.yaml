# Format 2 takes every unknown key as a parameter, these among them.
format: 2
name: words

estimate: 0.6
code: 0.8
logical: 1.5
time_cost: 0.001
break_even: 2
score_every: 0.3
wait: 0.1
stop: 0.05

hamiltonian: logical/2*Z + wait*X
channels:
  decay: {operator: sm, rate: break_even, efficiency: code}
spread:
  logical: {normal: stop}
controls: [X, Y]
start: "|+>"
target: cos(estimate)*|0> + exp(i*score_every)*sin(estimate)*|1>
power_cost: time_cost
limit: 10
period: 0.02
delay: 0.04
duration: 0.2
