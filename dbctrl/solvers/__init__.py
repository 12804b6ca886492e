"""Methods that integrate the stochastic master equation, their noise and their step size."""
