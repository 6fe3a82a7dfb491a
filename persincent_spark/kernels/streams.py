"""Streams of the seeded draws that runs, policies and evaluations share. They never change."""

HOLDOUT_STREAM = 1001
TIE_STREAM = 1002
EXPLORE_STREAM = 1003  # who gets a random alternative,
ARM_STREAM = 1004  # and which
FOLD_STREAM = 2001
RESAMPLE_STREAM = 2002

# How ids become the keys of those draws: see `tables/ids.py`.
MIXED = "mixed"
ID_KINDS = ("integer", MIXED, "float", "text")
PLAIN_INTEGER = r"0|-?[1-9][0-9]{0,18}"
