"""Offers under imperfect information: the regulator does not know the random part of utility."""
