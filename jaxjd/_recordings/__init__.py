"""What the separators, their estimators and the Bayesian models do with a recording."""
