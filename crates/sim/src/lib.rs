//! Quorate's deterministic simulator.
