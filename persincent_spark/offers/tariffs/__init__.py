"""Tariffs: one published amount for each cell, in place of personal offers."""
