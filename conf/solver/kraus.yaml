# The positivity-preserving Kraus step, compiled where it can be.
name: kraus
