"""Measuring what a policy gains: on a randomised experiment, or against its own hold-out."""
