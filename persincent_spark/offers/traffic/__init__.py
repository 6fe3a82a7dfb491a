"""Congestion for offers: the expected loads, and everyone's answer to the new delays."""
