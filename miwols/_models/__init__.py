"""The model classes, which join formulas to the numerical layer."""
