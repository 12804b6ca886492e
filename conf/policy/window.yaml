# A perceptron over the last `window` samples.
kind: window
window: null
hidden: null
