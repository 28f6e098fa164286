"""A coordinator's state on disk, and the part of it that is held in memory."""
