"""The report behind ``defaultcycle report``. Nothing here is public; the command is."""
