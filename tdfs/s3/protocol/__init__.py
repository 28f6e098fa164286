"""HTTP, and the wire formats of S3. Nothing here talks to the cluster."""
