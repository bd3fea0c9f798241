"""Several decisions in sequence, as a client of the single-stage models."""
