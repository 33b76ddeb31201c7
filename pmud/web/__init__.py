"""What operators see over HTTP: metrics, health checks and the console."""
