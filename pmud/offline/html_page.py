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
td { vertical-align: top; }
.text { text-align: left; white-space: pre-line; }
.verdict { padding: .6em 1em; color: #fff; background: #17703d; font-weight: 600; border-radius: 6px; }
.verdict.failed { background: #b3261e; }
.verdict.incomplete { background: #8f5a00; }
tr.failed { background: #fde7e5; font-weight: 600; }
.note { padding: .6em 1em; background: #fff4d6; border-radius: 6px; }
img { max-width: 100%; }
section { break-inside: avoid; }
h4 { margin: 1em 0 .3em; }
h4 + p { margin-top: 0; }
.beside { display: grid; grid-template-columns: 1fr 1fr; gap: 1.5em; align-items: start; white-space: nowrap; }
.particulars td { overflow-wrap: anywhere; }
.particulars td:first-child { width: 8em; font-weight: 600; }
.signature { display: grid; grid-template-columns: 1fr 2fr; gap: 2em; margin-top: 5em; break-inside: avoid; }
.signature span { border-top: 1px solid #1b2028; }
@page { margin: 16mm 15mm; @bottom-right { content: counter(page) " / " counter(pages); font: 8pt sans-serif; } }
@media print {
  body { font-size: 9pt; line-height: 1.3; max-width: none; margin: 0; padding: 0; print-color-adjust: exact; }
  th, td { padding: 1.5px 6px; }
  .beside { font-size: 8pt; }
  h2, h3 { break-after: avoid; }
  h3 { margin: 1.1em 0 .4em; }
  tr { break-inside: avoid; }
  .chapter { break-before: page; margin-top: 0; }
}
"""


def page(title: str, body: str) -> str:
    """A whole page with this title and body."""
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
            f'<{tag} class="{"text" if k < text_columns else ""}">{escape(str(cell))}</{tag}>'
            for k, cell in enumerate(cells)
        )
        return f'<tr class="{"failed" if "FAIL" in cells else ""}">{own}</tr>\n'

    body = "".join(row("td", each) for each in rows)
    head = f"<thead>{row('th', headings)}</thead>" if headings else ""
    return f"<table>{head}<tbody>\n{body}</tbody></table>"


def section(title: str, body: str) -> str:
    """A part that is printed on one page."""
    return f"<section><h3>{escape(title)}</h3>{body}</section>"


def image(figure: Figure, description: str, dpi: int = 100) -> str:
    """A figure as an image inside the page."""
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=dpi)
    return (
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'
    )
