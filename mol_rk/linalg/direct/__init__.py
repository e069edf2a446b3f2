"""Exact factors of every shift: from LAPACK and SuperLU, and in SIMD lanes. CHOLMOD's calls."""
