//! A tree with no replica around it, for fuzzing.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;

use super::{
    Bookmarks, Change, Cursor, MemoryStorage, PageId, PageRef, Pages, Unreadable, Writes, update,
};

/// It has no cache, so every page goes through the parser.
#[derive(Debug)]
pub struct BareTree {
    pages: Pages,
    root: PageRef,
}

impl BareTree {
    pub fn new(put_pages: Vec<(PageId, Bytes)>, root: PageRef) -> Self {
        let pages = Pages::new(Arc::new(MemoryStorage::default()), 0);
        let change = Change { put_pages, ..Change::default() };
        pages.storage().commit(change).expect("memory does not fail");
        Self { pages, root }
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Unreadable> {
        Bookmarks::default().get(&self.pages, self.root, key)
    }

    pub fn scan(&self, start: &[u8]) -> Result<Vec<(Bytes, Bytes)>, Unreadable> {
        let mut cursor = Cursor::new(&self.pages, self.root, start);
        std::iter::from_fn(|| cursor.next().transpose()).collect()
    }

    /// Also deletes the pages that this replaces.
    pub fn merge(
        &mut self,
        writes: &BTreeMap<Bytes, Option<Bytes>>,
        position: u64,
    ) -> Result<(), Unreadable> {
        let writes: Writes =
            writes.iter().map(|(key, value)| (key[..].into(), value.clone())).collect();
        let tree = update::merge(&self.pages, Some(self.root), &writes, position)?;
        self.root = tree.root;
        let change = Change { put_pages: tree.written, delete_pages: tree.replaced, notes: vec![] };
        Ok(self.pages.storage().commit(change)?)
    }
}
