"""Reading and checking what users pass, and the imports that need an extra."""
