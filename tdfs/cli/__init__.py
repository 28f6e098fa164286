"""The `tdfs` command."""
