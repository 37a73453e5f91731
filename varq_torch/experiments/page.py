"""What the HTML reports share. Each is one file, with no script and no link, and every name in it is escaped."""

import base64
from collections.abc import Mapping, Sequence
from html import escape

Table = tuple[list[str], list[list[str]]]  # the header and the rows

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
.figures td { white-space: pre }
.wins { background: #d9f0e3 } .loses, .failed { background: #fbe0d6 }
.panels { display: flex; flex-wrap: wrap; gap: .5rem 1.5rem } .panels img { width: 33rem }
@media (max-width: 48rem) { table { font-size: 12px } th, td { padding: .15rem .3rem }
                            .figures td { white-space: pre-line } }
</style>
<h1>{title}</h1>"""


def page(title: str, parts: Sequence[str]) -> str:
    return "\n".join([_HEAD.replace("{title}", escape(title)), *parts, "</html>\n"])


def tagged(tag: str, text: str) -> str:
    return f"<{tag}>{escape(text)}</{tag}>"


def table(content: Table, marks: Mapping[tuple[int, int], str] | None = None, kind: str = "") -> str:
    """`marks` are classes for some cells, by their row and column, and `kind` is the table's."""
    header, rows = content
    lines = ["".join(tagged("th", title) for title in header)]
    for number, row in enumerate(rows):
        own = (f' class="{mark}"' if (mark := (marks or {}).get((number, at))) else "" for at in range(len(row)))
        lines.append("".join(f"<td{mark}>{escape(text)}</td>" for mark, text in zip(own, row, strict=True)))
    opening = f'<table class="{kind}">' if kind else "<table>"
    return f"<div>{opening}{''.join(f'<tr>{line}</tr>' for line in lines)}</table></div>" if rows else ""


def image(png: bytes, description: str) -> str:
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def panels(*images: str) -> str:
    """Side by side where the window is wide enough."""
    return f'<div class="panels">{"".join(images)}</div>'
