"""What is kept: the archive on disk, and its copy in InfluxDB."""
