//! Keeps a service correct and available while some of its machines crash or lie.
