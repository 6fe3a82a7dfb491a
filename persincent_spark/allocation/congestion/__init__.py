"""The solver for congestion: incentives that still work once traffic has answered."""
