"""Reports: the pages, tables and figures of a study, a plan and a fit."""
