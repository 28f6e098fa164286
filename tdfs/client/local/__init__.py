"""Moving files and directories between the local disk and the store."""
