"""Fast-forward: ADMM's own course, in implicit steps of many iterations."""
