"""The solvers, and the one pipeline that runs around all of them."""
