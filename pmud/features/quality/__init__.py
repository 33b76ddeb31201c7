"""Power quality: the live meter, its view in the console, and `pmud quality`."""

QUALITY = "quality"
"""The kind of its events and its intervals in the event store."""

EVENT_KINDS = {QUALITY: "Dips and swells"}
