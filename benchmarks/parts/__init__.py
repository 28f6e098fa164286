"""The reports. Each runs alone."""
