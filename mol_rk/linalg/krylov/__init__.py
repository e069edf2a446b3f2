"""GMRES: in lanes around compiled preconditioners, and on plain vectors around all others."""
