"""The tables, text, figure and page of a plan."""
