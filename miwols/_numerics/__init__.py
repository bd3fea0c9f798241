"""Linear algebra, the solvers, and the bookkeeping of influence."""
