"""The split step with fixed channels, for any dimension."""
