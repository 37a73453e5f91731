"""These helpers build the HTML reports. A report is one file with no script and no link.

Names come from users, so every helper escapes the text that it is given. Only `page` and `panels` take HTML.
"""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import TypeAlias

from varq_torch.experiments.display import Table

# The CSS classes of some cells of a table, by their row and column.
CellClasses: TypeAlias = Mapping[tuple[int, int], str]

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 70rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc }
p, li { max-width: 50rem }
img { max-width: 100% }
div { overflow-x: auto }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .8rem; text-align: left; border-bottom: 1px solid #e4e4e4; vertical-align: top }
.results td { white-space: pre }
.wins { background: #d9f0e3 } .loses, .failed { background: #fbe0d6 }
.panels { display: flex; flex-wrap: wrap; gap: .5rem 1.5rem } .panels img { width: 33rem }
@media (max-width: 48rem) { table { font-size: 12px } th, td { padding: .15rem .3rem }
                            .results td { white-space: pre-line } }
</style>
<h1>{title}</h1>"""


def page(title: str, html_parts: Sequence[str]) -> str:
    """Return a whole HTML document with this title, whose body is the given parts."""
    head = _HEAD.replace("{title}", escape(title))
    return "\n".join([head, *html_parts, "</html>\n"])


def element(tag: str, text: str, css_class: str | None = None) -> str:
    """Return an HTML element that holds this text, escaped."""
    return f"{_opening_tag(tag, css_class)}{escape(text)}</{tag}>"


def heading(text: str) -> str:
    return element("h2", text)


def paragraph(text: str) -> str:
    return element("p", text)


def alert(text: str) -> str:
    """Return a paragraph on a red background."""
    return element("p", text, css_class="failed")


def bullet_list(items: Iterable[str]) -> str:
    return "<ul>" + "".join(element("li", item) for item in items) + "</ul>"


def collapsed(summary: str, text: str) -> str:
    """Return a paragraph that stays hidden until the reader clicks on its summary."""
    return f"<details>{element('summary', summary)}{paragraph(text)}</details>"


def html_table(table: Table, cell_classes: CellClasses | None = None, css_class: str | None = None) -> str:
    """Return a table as HTML, or an empty string if it has no rows."""
    if not table.rows:
        return ""
    if cell_classes is None:
        cell_classes = {}

    lines = ["".join(element("th", title) for title in table.header)]
    for row_index, row in enumerate(table.rows):
        cells = [element("td", text, cell_classes.get((row_index, column))) for column, text in enumerate(row)]
        lines.append("".join(cells))

    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<div>{_opening_tag('table', css_class)}{body}</table></div>"


def image(png: bytes, description: str) -> str:
    """Return an image element that embeds the content of a PNG file."""
    encoded = base64.b64encode(png).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'


def panels(html_parts: Iterable[str]) -> str:
    """Set images or tables side by side, where the window is wide enough."""
    return f'<div class="panels">{"".join(html_parts)}</div>'


def _opening_tag(tag: str, css_class: str | None) -> str:
    if css_class is None:
        return f"<{tag}>"
    return f'<{tag} class="{css_class}">'
