//! The services that Quorate runs on its log, a folder each.
//!
//! They use only what [`quorate_replica::Service`] offers to anyone's service.

pub mod store;
