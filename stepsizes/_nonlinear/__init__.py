"""What `minimize` and `root` share."""
