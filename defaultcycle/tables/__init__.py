"""Tables in and out: checked columns, periods, files and summaries."""
