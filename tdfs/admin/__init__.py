"""What an operator does to a cluster, through a client's session."""
