"""The sampled feedback loop, which simulation, replay, training and scoring share."""
