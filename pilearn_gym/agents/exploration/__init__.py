"""Learning along an env's own trajectories."""
