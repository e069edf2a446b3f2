"""Solvers on PETSc: our cycle on every rank, and PETSc's own Krylov methods and multigrid."""
