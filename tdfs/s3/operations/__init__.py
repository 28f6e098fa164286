"""One function for each S3 operation that is served. Each takes a `Call`, and returns a `Response`."""
