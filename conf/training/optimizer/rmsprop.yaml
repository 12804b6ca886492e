kind: rmsprop
alpha: 0.99
