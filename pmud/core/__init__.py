"""PMUs and streams at work: packets in, frames out. It opens nothing, and takes the time as an argument."""
