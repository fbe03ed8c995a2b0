# How fit and predict read `data`. Each setting is detected when null.
file:
  encoding: null
  separator: null
  decimal: null  # point or comma
  dates: null  # dmy or mdy
  table: null  # the sheet, or the R object
