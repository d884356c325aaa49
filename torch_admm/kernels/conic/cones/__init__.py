"""One cone a file, each behind the interface in `base`."""
