"""What a forwarder tells the daemon."""

from dataclasses import dataclass


@dataclass
class Progress:
    lines: int = 0
    rejected_lines: int = 0
    backlog_bytes: int = 0
    trouble: str = ""
    """Why nothing gets through now."""
    losses: int = 0
    last_loss: str = ""
