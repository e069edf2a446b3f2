"""Finding the Jacobian's pattern from ``fun`` alone."""
