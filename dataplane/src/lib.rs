//! Loading and pinning the XDP program, AF_XDP sockets and workers.
