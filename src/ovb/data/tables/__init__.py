"""Tables as people save them, to typed rows."""
