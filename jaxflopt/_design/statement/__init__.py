"""What was asked, read and checked. Nothing here changes during a run. Start at ``request``."""
