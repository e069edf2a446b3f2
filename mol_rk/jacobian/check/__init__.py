"""The check of a Jacobian against ``fun``, and `check_jacobian`, which reports on it."""
