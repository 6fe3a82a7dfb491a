"""Streams of the seeded draws that runs, policies and evaluations share. They never change."""

HOLDOUT_STREAM, TIE_STREAM, FOLD_STREAM, RESAMPLE_STREAM = 1001, 1002, 2001, 2002
