"""What crosses the network, and the sockets and keys that carry it."""
