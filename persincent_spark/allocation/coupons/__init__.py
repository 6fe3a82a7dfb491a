"""Offers that cost only when they are redeemed, and plans that allow for an evaluation.

The solvers see a problem that is certain: each offer costs its mean, and each cap is lowered by a
reserve. This folder finds those reserves, and restates the result for the user's own bounds.
"""
