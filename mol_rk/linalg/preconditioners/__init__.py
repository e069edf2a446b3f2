"""Approximate inverses of ``σ M − J``, for the Krylov loops. Each kind has a file or a folder."""
