"""Plain tables and curves, drawn as text, HTML, CSV and plots."""

from jaxest._report.display import MOST_PANELS, Displayable, Printable, time_frame
from jaxest._report.files import load_json, to_json, write_files
from jaxest._report.plots import Curve, Panel
from jaxest._report.tables import MOST_ROWS, Rounded, Table, WholeTable, csv_cell, to_digits
