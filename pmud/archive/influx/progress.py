"""What a forwarder tells the daemon."""

from dataclasses import dataclass
from typing import NamedTuple


@dataclass
class Progress:
    """How much one forwarder has sent since its process began."""

    lines: int = 0
    rejected_lines: int = 0
    backlog_bytes: int = 0
    trouble: str = ""
    """Why nothing gets through now."""
    losses: int = 0
    last_loss: str = ""


class Turn(NamedTuple):
    """What came of one turn."""

    progress: Progress
    has_more: bool = False
    retry_after_s: float | None = None
    """After a failure, the least time to wait."""
