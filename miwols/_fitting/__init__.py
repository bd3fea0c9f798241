"""Apply an estimator and a covariance to a specification."""
