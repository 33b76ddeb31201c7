"""The list of features. Each is a package in `pmud/features/`, and nothing else in pmud names or imports it.

Each part of a feature is loaded only by the program that uses it. docs/architecture.md lists the parts.
"""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

FEATURES = (
    "recorder",
    "oscillation",
    "quality",
)


def provided(module: str, name: str) -> dict[str, Any]:
    """What the features give under this name in this module, by feature. One without the module is passed over."""
    paths = {feature: f"pmud.features.{feature}.{module}" for feature in FEATURES}
    return {feature: getattr(import_module(path), name) for feature, path in paths.items() if find_spec(path)}


def event_kinds() -> dict[str, str]:
    """The kinds of events that the features note, with their titles."""
    packages = (import_module(f"pmud.features.{feature}") for feature in FEATURES)
    return {kind: title for package in packages for kind, title in getattr(package, "EVENT_KINDS", {}).items()}


def feature_folder(feature: str) -> Path:
    """Where a feature's package lies."""
    return Path(__file__).parents[1] / "features" / feature
