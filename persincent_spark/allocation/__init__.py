"""Runs: solving, querying, proving, explaining, verifying and comparing them."""
