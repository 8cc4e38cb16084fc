"""Compiling for a GPU, and running its code, on a machine that has none."""
