"""Mode choice: from records to a fitted logit to an input table, and a synthetic population."""
