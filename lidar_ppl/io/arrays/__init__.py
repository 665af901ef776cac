"""From named arrays, whatever their format, to a scan."""
