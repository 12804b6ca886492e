"""Control problems and their objectives."""
