"""File formats that hold named arrays."""
