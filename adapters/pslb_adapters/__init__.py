"""Everything that touches the outside: files, sockets, clocks and the terminal."""
