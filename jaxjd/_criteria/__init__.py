"""The criteria: what is minimized, apart from how."""
