//! The process that drives a Quorate replica: disk and links.
