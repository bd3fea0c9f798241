"""One decision, as a kind of study: its tables, facts and words."""
