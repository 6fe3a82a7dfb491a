"""Many limits at once: a price for each, then whole records. `solver.py` has the outline."""
