//! Quorate's broadcasts, agreements and ordering, without I/O.
