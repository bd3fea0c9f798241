"""Estimation and inference on plain arrays."""
