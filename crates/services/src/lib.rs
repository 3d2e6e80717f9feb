//! The services that Quorate runs on its log.
