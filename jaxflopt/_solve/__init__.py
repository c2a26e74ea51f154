"""One solve: read the call, drive the loop, and shape the answer."""
