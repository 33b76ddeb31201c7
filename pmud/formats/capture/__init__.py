"""pcap and pcapng files, with Sampled Values or C37.118."""
