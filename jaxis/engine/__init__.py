"""The one chunked loop: key -> noise -> draw -> terms -> moments -> summary."""
