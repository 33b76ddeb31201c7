"""The daemon's configuration: its schema, and the plan of pipelines and frames that follows from it."""
