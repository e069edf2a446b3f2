"""What knows MPI or PETSc, behind the interfaces of the layers below."""
