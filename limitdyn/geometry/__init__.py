"""What the central path shows of a problem: interiors, attainment, ranks, and faces. Host side."""
