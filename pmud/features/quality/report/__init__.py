"""What `pmud quality` does with a recording or an archive."""
