"""The client role, and the Python API on top of it."""
