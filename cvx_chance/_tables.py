"""Tables as text and as HTML."""

from collections.abc import Sequence
from html import escape
from typing import Any


def cell(value: Any) -> str:
    if value is None:
        return "-"
    return f"{value:.8g}" if isinstance(value, float) else str(value)


class Tabular:
    """Prints as a table, in a terminal and in Jupyter."""

    def _table(self) -> tuple[Sequence[str], Sequence[Sequence[Any]]]:
        """The header, which may be empty, and the rows."""
        raise NotImplementedError

    def __repr__(self) -> str:
        header, rows = self._table()
        lines = [[cell(value) for value in row] for row in ([header] if header else []) + [*rows]]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)

    def _repr_html_(self) -> str:
        def line(tag: str, row: Sequence[Any]) -> str:
            cells = (f'<{tag} style="text-align:left">{escape(cell(v))}</{tag}>' for v in row)
            return f"<tr>{''.join(cells)}</tr>"

        header, rows = self._table()
        head = f"<thead>{line('th', header)}</thead>" if header else ""
        body = "".join(line("td", row) for row in rows)
        # Jupyter would otherwise set whatever stands between two dollar signs as mathematics.
        return f'<table class="tex2jax_ignore mathjax_ignore">{head}<tbody>{body}</tbody></table>'
