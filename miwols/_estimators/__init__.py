"""The estimators, each as its equations, on arrays alone."""
