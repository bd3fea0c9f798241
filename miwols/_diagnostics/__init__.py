"""Tables and plots for defending a fit."""
