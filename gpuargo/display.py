"""Small tables as text and as HTML."""

from collections.abc import Sequence
from html import escape


def text_table(header: Sequence[str], rows: Sequence[Sequence[object]], left: Sequence[int] = (0,)) -> str:
    """Aligned columns; those in `left` are flush left and the rest flush right."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    justify = [str.ljust if k in left else str.rjust for k in range(len(widths))]
    return "\n".join("  ".join(j(cell, w) for j, cell, w in zip(justify, row, widths)).rstrip() for row in cells)


class Tabular:
    """Prints as a titled table, in a terminal and in a notebook."""

    def _table(self) -> tuple[str, list[str], list[list[str]]]:
        raise TypeError("a subclass gives the table")

    def __repr__(self) -> str:
        title, header, rows = self._table()
        return f"{title}\n{text_table(header, rows)}"

    def _repr_html_(self) -> str:
        title, header, rows = self._table()
        lines = ["".join(f"<th>{escape(cell)}</th>" for cell in header)]
        lines += ["".join(f"<td>{escape(cell)}</td>" for cell in row) for row in rows]
        body = "".join(f"<tr>{line}</tr>" for line in lines)
        return f"<p>{escape(title).replace(chr(10), '<br>')}</p><table>{body}</table>"
