"""Machine-learned working models, cross-fitted. Only this needs scikit-learn."""
