"""`python -m tdfs` is the `tdfs` command."""

from tdfs.cli.main import main

main()
