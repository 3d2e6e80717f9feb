//! A checkpoint outside any replica: fetching it, walking its pages, and founding a cluster on it.
//!
//! Nothing here is secret or trusted. Each page is checked against its parent, and so against the root
//! that a quorum has signed.

mod download;
mod refound;

use bytes::Bytes;
pub use download::{Download, Step};
pub use refound::{Estate, Exported, NotPassed, heirs, install, pass_on};

use crate::state::{Page, PageId, PageRef};

/// Goes through a tree, each page before its children and those from left to right.
#[derive(Debug)]
pub struct Walk {
    /// Each with its part of the whole, if the pages of one parent were equally large.
    unvisited: Vec<(PageRef, f64)>,
    done: f64,
}

impl Walk {
    pub fn new(root: PageRef) -> Self {
        Self { unvisited: vec![(root, 1.0)], done: 0.0 }
    }

    /// None at the end.
    pub fn wanted(&self) -> Option<PageId> {
        self.unvisited.last().map(|it| it.0.id)
    }

    /// Returns whether this is the page that was wanted, and then goes on.
    #[must_use]
    pub fn take(&mut self, bytes: Bytes) -> bool {
        let Some(&(reference, part)) = self.unvisited.last() else { return false };
        let Some(page) = Page::verify(reference, bytes) else { return false };
        self.unvisited.pop();
        let count = page.children().count();
        self.unvisited.extend(page.children().rev().map(|child| (child, part / count as f64)));
        self.done += if count == 0 { part } else { 0.0 };
        true
    }

    /// From 0 to 1, roughly.
    pub fn progress(&self) -> f64 {
        self.done
    }
}
