"""tdfs as a directory, through FUSE. docs/mount.md says how it behaves, and docs/design.md how it works."""
