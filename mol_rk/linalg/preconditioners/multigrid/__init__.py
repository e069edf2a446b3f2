"""Algebraic multigrid, with one hierarchy for every shift."""
