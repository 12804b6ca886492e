# `kind` is a class of torch.optim, and the other keys are its arguments but the learning rate.
kind: adam
betas: [0.9, 0.99]
