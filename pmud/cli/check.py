from pathlib import Path


def check(config: Path) -> None:
    """Validate a configuration, and print its channels and the expected latency."""
    from pmud.config.plan import load_plan
    from pmud.config.summary import summarise

    print("\n".join([f"{config} is valid.", *summarise(load_plan(config))]))
