"""The two Krylov loops: GCR on compiled preconditioners, and GMRES on all others."""
