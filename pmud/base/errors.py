"""Errors whose message is meant for the user, without a traceback."""


class InputError(ValueError):
    """Bad usage, configuration or input. Exit status 2."""


class RunError(RuntimeError):
    """A failure at run time. Exit status 1."""


def printable(text: str) -> str:
    """Control characters, line breaks among them, become escapes."""
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)


def os_reason(error: OSError) -> str:
    """The system's words for an error, without its number."""
    return error.strerror or str(error)


def on_one_line(text: str) -> str:
    """A text for formats with no escapes: what cannot be printed becomes a space."""
    return "".join(each if each.isprintable() else " " for each in text)
