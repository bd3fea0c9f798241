"""From formulas and checked columns to design matrices."""
