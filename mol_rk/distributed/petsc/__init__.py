"""Solvers on PETSc: our multigrid on every rank, and PETSc's own Krylov methods and multigrid."""
