"""Measures a scheme against the paper's, over a fixed set of cases."""
