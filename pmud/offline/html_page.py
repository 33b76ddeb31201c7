"""A report as one HTML file that needs nothing else."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

_STYLE = """
h3::first-letter { text-transform: uppercase; }
body { font: 15px/1.45 system-ui, sans-serif; color: #1b2028; max-width: 1100px; margin: 2em auto; padding: 0 1em; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: 3px 8px; border-bottom: 1px solid #dde1e6; text-align: right; }
.text { text-align: left; }
.verdict { padding: .6em 1em; color: #fff; background: #17703d; font-weight: 600; border-radius: 6px; }
.verdict.failed { background: #b3261e; }
.verdict.incomplete { background: #8f5a00; }
tr.failed { background: #fde7e5; font-weight: 600; }
.note { padding: .6em 1em; background: #fff4d6; border-radius: 6px; }
img { max-width: 100%; }
section { break-inside: avoid; }
"""


def page(title: str, body: str) -> str:
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>pmud: {escape(title)}</title><style>{_STYLE}</style></head><body>
{body}
</body></html>
"""


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> str:
    """A row with the cell FAIL stands out."""

    def row(tag: str, cells: Sequence[object]) -> str:
        own = "".join(
            f'<{tag} class="{"text" * (k < text_columns)}">{escape(str(cell))}</{tag}>' for k, cell in enumerate(cells)
        )
        return f'<tr class="{"failed" * ("FAIL" in cells)}">{own}</tr>\n'

    body = "".join(row("td", each) for each in rows)
    return f"<table><thead>{row('th', headings)}</thead><tbody>\n{body}</tbody></table>"


def image(figure: Figure, description: str) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    return (
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'
    )
