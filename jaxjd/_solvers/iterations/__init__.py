"""How it is solved: one file for each algorithm, with its start and its step."""
