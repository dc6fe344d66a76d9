"""From a model to a table of rates: which states matter, and what happens at their edges."""
