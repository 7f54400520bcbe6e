"""Plain tables and curves, drawn as text, HTML, CSV and plots."""
