"""Text tables, such as CSV: waveforms, and the measurements that PMUs export."""
