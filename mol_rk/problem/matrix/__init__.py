"""The user's matrices, checked and copied: Jacobians and the mass."""
