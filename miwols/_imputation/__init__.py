"""Multiple imputation of some confounders, by chained equations."""
