"""A report as one PNG, or as one HTML page that needs no other file and runs no script."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from codedtrack.common.errors import printable
from codedtrack.report.layout import GREY, INK, Listing, Page, Panel

_DPI = 130
_STYLE = {
    "text.parse_math": False,  # An id may hold dollar signs.
    "font.size": 9,
    "text.color": INK,
    "axes.labelcolor": GREY,
    "axes.edgecolor": "#c5ccd6",
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#edf0f4",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "legend.frameon": False,
    "agg.path.chunksize": 10_000,
}
_LINE_LETTERS = 190  # of the facts under a picture's title
_CSS = """
body { max-width: 1400px; margin: 0 auto; padding: 16px 20px 40px; background: #f1f3f6; color: #17202b;
  font: 14px/1.4 system-ui, "Liberation Sans", sans-serif; }
h1 { margin: 0; font-size: 24px; overflow-wrap: anywhere; }
h2, summary { margin: 0; font-size: 15px; font-weight: 600; }
p { margin: 2px 0 8px; color: #5a6675; }
section, details { margin: 0 0 12px; padding: 12px 14px; border: 1px solid #d9dee5; border-radius: 8px;
  background: #fff; overflow-x: auto; }
summary { cursor: pointer; }
img { display: block; width: 100%; }
.wide img { max-width: 1100px; margin: auto; }
.panels { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(100%, 480px), 1fr));
  gap: 0 12px; }
table { width: 100%; margin-top: 8px; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 3px 8px; border-top: 1px solid #edf0f4; text-align: right; }
th { color: #5a6675; font-weight: 400; }
th:first-child, td:first-child { text-align: left; }
"""


@contextmanager
def _drawing() -> Iterator[None]:
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        # Such an id shows as boxes in the picture, and whole in the page's tables.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


def _encoded(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=_DPI)
    return content.getvalue()


def _draw_titled(panel: Panel, axes: Axes) -> None:
    panel.draw(axes)
    axes.set_title(panel.title, loc="left", fontweight="bold", fontsize=11, pad=18 if panel.caption else 6)
    caption = axes.annotate(
        panel.caption, (0, 1), (0, 5), xycoords="axes fraction", textcoords="offset points"
    )
    caption.set(color=GREY, in_layout=False)


def _in_lines(facts: list[str]) -> list[str]:
    lines: list[str] = []
    for fact in facts:
        if lines and len(joined := f"{lines[-1]}   ·   {fact}") <= _LINE_LETTERS:
            lines[-1] = joined
        else:
            lines.append(fact)
    return lines


def png(report: Page) -> bytes:
    columns = (report.main, report.side)
    facts = _in_lines(report.facts)
    body = max(sum(panel.height + 0.3 for panel in column) for column in columns)
    head = 0.63 + 0.22 * len(facts)
    foot = 0.35
    height = head + body + foot
    with _drawing():
        figure = Figure((17, height))
        figure.set_layout_engine("constrained", rect=(0.005, foot / height, 0.99, body / height), h_pad=0.08)
        is_map = len(report.main) < len(report.side)
        halves = figure.add_gridspec(1, 2, width_ratios=(1.6 if is_map else 1, 1), wspace=0.03)
        for at, column in enumerate(columns):
            cells = halves[at].subgridspec(len(column), 1, height_ratios=[p.height - 0.7 for p in column])
            for row, panel in enumerate(column):
                _draw_titled(panel, figure.add_subplot(cells[row]))
        figure.text(0.012, 1 - 0.38 / height, printable(report.title), fontsize=17, fontweight="bold")
        for number, line in enumerate(facts):
            figure.text(0.012, 1 - (0.66 + 0.22 * number) / height, line, fontsize=11, color=GREY)
        figure.text(0.012, 0.14 / height, "  ".join(report.hints), color=GREY)
        return _encoded(figure)


def _text(text: str) -> str:
    return escape(printable(text))


def _section(panel: Panel, is_wide: bool = False) -> str:
    with _drawing():
        figure = Figure((11, panel.height) if is_wide else (6.6, 2.8), layout="constrained")
        panel.draw(figure.add_subplot())
        picture = base64.b64encode(_encoded(figure)).decode()
    return (
        f'<section class="{"wide" * is_wide}"><h2>{_text(panel.title)}</h2><p>{_text(panel.caption)}</p>'
        f'<img alt="{_text(panel.title)}" src="data:image/png;base64,{picture}"></section>'
    )


def _table(table: Listing) -> str:
    lines = [("th", table.header), *(("td", row) for row in table.rows)]
    rows = ["<tr>" + "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in row) + "</tr>" for tag, row in lines]
    start = "<details open>" if len(table.rows) <= 20 else "<details>"
    return f"{start}<summary>{_text(table.title)}</summary><table>{''.join(rows)}</table></details>"


def html(report: Page) -> bytes:
    wide = report.main if len(report.main) < len(report.side) else []
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_text(report.title)}: codedtrack report</title><style>{_CSS}</style></head><body>",
        f"<h1>{_text(report.title)}</h1><p>{' · '.join(map(_text, report.facts))}</p>",
        *(_section(panel, is_wide=True) for panel in wide),
        '<div class="panels">',
        *map(_section, [*report.main[len(wide) :], *report.side]),
        "</div>",
        *map(_table, report.tables),
        *(f"<p>{_text(hint)}</p>" for hint in report.hints),
        "</body></html>\n",
    ]
    return "\n".join(parts).encode()
