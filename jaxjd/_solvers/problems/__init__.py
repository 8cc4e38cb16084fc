"""What is solved: the kinds of input, their criteria and their starts."""
