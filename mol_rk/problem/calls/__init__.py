"""The user's functions as the solver calls them."""
