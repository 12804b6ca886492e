"""Learning a policy by backpropagating through the sampled loop."""
