"""Who is in a cluster, and which of them hold which file."""
