"""Turn matches into rows and net changes, as JSON text that is written once for all readers."""

from fyke.rows.blocks import Change, ChangeBlock, Row, TextBlock, json_lines
from fyke.rows.writer import RowWriter

__all__ = ["Change", "ChangeBlock", "Row", "RowWriter", "TextBlock", "json_lines"]
