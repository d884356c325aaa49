"""Direct methods that end a run exactly, and give its derivative."""
