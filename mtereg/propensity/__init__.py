"""First stages behind one protocol."""
