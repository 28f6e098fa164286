"""What carries calls from threads, asyncio and fsspec to the one trio client."""
