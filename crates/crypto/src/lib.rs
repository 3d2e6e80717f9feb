//! Quorate's keys, hashes and threshold coin.
