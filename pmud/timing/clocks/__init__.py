"""One class for each way in which a source tells the time of its samples."""
