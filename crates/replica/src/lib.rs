//! Quorate's replica: services, sessions, checkpoints and catch-up, without I/O.
