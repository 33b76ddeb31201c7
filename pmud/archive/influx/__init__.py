"""Sends the archive to a database in InfluxDB's line protocol. It runs in a process of its own."""
