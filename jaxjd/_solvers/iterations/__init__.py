"""How it is solved: one file for each algorithm, and the stopping rule that they share."""
