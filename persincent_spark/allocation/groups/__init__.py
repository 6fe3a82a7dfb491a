"""Group budgets: a floor and a cap on each group's spend.

They are solved as limits. Only more groups than a program of limits takes go to `sorting`.
"""
