"""A run as a rule for individuals who arrive one at a time. Deciding one needs only Python."""
