"""Fisher scoring of bounded parameters, under fitted priors."""
