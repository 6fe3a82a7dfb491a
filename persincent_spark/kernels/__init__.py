"""The mathematics, on NumPy arrays. No I/O and no Spark."""
