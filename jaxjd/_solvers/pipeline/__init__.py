"""What surrounds every solver: arguments, scale, rank, status, messages and the derivative."""
