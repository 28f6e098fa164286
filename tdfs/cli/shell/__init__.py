"""The shell: one interpreter, behind a prompt or a script."""
