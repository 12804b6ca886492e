# A linear controller with a memory: `modes` damped resonators on the samples.
kind: linear_filter
modes: null
