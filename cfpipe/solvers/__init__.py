"""The sparse problem and its solvers."""
