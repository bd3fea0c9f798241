"""Fitted results, their summary and their saved form."""
