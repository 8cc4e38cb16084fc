"""What runs an iteration: its loop, its stopping and its stages."""
