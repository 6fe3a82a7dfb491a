"""A run as a rule for individuals who arrive one at a time. `rule` needs only Python."""
