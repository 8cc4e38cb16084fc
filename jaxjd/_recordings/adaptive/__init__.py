"""The two stages of the adaptive separator: `cells` is the first, and `refinement` the second."""
