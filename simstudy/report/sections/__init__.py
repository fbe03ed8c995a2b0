"""The sections of a study's report, each with its text, tables and figures."""
