"""The asyncio shell: sockets, serial ports, supervision and signals."""
