"""What operators see: metrics, health, and the status page."""
