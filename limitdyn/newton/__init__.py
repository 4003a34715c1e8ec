"""The linear system of order m, and the central path that is followed with it."""
