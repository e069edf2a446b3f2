"""The process that a run lives in: threads, BLAS, compiling and memory."""
