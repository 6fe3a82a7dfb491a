"""Users' files and storage: dialects, column roles, checks, publishing a folder whole."""
