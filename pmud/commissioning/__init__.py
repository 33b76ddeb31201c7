"""What `pmud devices` finds, and the configuration that it suggests."""
