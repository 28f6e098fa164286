"""Keeping plain local files in step with a directory of the store."""
