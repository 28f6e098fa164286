"""The kernel's side of a mount: its messages, and the device that carries them. Nothing here knows about tdfs."""
