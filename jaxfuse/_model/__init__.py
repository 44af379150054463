"""Models and their priors."""
