kind: sgd
momentum: 0.9
