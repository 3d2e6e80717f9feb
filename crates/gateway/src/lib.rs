//! Quorate's HTTP gateway.
