"""Workloads, the slot loop, sweeps, the paper's experiments and the exact optimum."""
