"""Writing to a file's log and reading from it through a majority. Every role does both the same way."""
