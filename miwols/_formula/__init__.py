"""From formulas to design matrices."""
