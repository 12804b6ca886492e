"""What measured records say: likelihoods, fits and tests of a model."""
