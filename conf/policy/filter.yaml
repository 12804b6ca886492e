# A perceptron on the state of a quantum filter, which is fed only samples and past amplitudes.
kind: filter
hidden: null
values: null  # of each spread; 1 keeps them at their centres
