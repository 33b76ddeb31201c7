"""Linux's own interfaces: ALSA, sockets, recvmmsg and adjtimex."""
