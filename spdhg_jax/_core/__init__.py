"""What every layer shares: pytrees, vectors, checks and wording."""
