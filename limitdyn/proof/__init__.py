"""Bounds on the optimal value that are proved, with all rounding accounted for."""
