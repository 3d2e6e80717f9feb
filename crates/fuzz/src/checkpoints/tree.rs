//! Reading and merging a tree of any pages. A sound tree must behave as a map, and any other must
//! give an answer or an error.

use std::collections::BTreeMap;

use bytes::Bytes;
use quorate_replica::state::BareTree;

use super::pages::{self, Entry, Pages};
use crate::{Decoder, Verdict, input::join};

pub(super) const TREE: Decoder = Decoder { name: "tree", check, samples };

/// The first byte says what is done to the tree's keys: two bits for each, over and over.
fn check(input: &[u8]) -> Option<Verdict> {
    let (&plan, input) = input.split_first()?;
    let pages = Pages::new(input);
    let mut writes = BTreeMap::new();
    for (index, (key, _)) in pages.leaf_entries().take(32).enumerate() {
        match (plan >> (index % 4 * 2)) & 3 {
            0 => None,
            1 => writes.insert(key, None),
            2 => writes.insert(key.slice(..key.len() / 2), Some(Bytes::from_static(b"new"))),
            // Large enough that three of them split a page.
            _ => writes.insert(key, Some(Bytes::from_static(&[7; 3000]))),
        };
    }
    let mut model = pages.contents().map(BTreeMap::from_iter);
    let mut tree = BareTree::new(pages.all, pages.root);
    let is_readable = read(&tree, writes.keys(), model.as_ref());

    let merged = tree.merge(&writes, 2);
    if let Some(model) = &mut model {
        merged.expect("a sound tree takes writes");
        for (key, value) in writes.clone() {
            match value {
                Some(value) => model.insert(key, value),
                None => model.remove(&key),
            };
        }
    }
    read(&tree, writes.keys(), model.as_ref());
    Some(Verdict::of(is_readable))
}

/// Returns whether the whole tree could be read.
fn read<'a>(
    tree: &BareTree,
    keys: impl Iterator<Item = &'a Bytes>,
    model: Option<&BTreeMap<Bytes, Bytes>>,
) -> bool {
    let from = |start: &Bytes| {
        let (value, rest) = (tree.get(start), tree.scan(start));
        if let Some(model) = model {
            assert_eq!(value, Ok(model.get(start).cloned()));
            let expected = model.range(start.clone()..).map(|(k, v)| (k.clone(), v.clone()));
            assert_eq!(rest, Ok(expected.collect()));
        }
        rest.is_ok()
    };
    for key in keys.take(4) {
        from(key);
    }
    from(&Bytes::new())
}

fn samples() -> Vec<Vec<u8>> {
    let contents: Vec<Entry> = (b'a'..b'g').map(|key| (vec![key; 2].into(), "v".into())).collect();
    let mut trees = Vec::from([2, 3, 6].map(|width| join(pages::sample(&contents, width))));
    let newer = ["a", "bb", "cd", "z"].map(|key| (key.into(), "new".into()));
    trees.push(join(pages::buffered_sample(&contents, 3, &newer)));
    let plans = [0b01_01_01_01, 0b11_10_01_00, 0b11_11_11_11];
    plans.iter().flat_map(|plan| trees.iter().map(|tree| [&[*plan], &tree[..]].concat())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tree_of(heights: &[u8], plan: u8) -> Option<Verdict> {
        let value = |height| Bytes::from(vec![0; if height == 0 { 1 } else { 44 }]);
        let page = |&height: &u8| {
            let keys: &[&'static str] = if height == 0 { &["a", "b", "c"] } else { &["a"] };
            pages::page(height, &Vec::from_iter(keys.iter().map(|&k| (k.into(), value(height)))))
        };
        check(&[vec![plan], join(heights.iter().map(page))].concat())
    }

    /// A merge would take the leaf's entries for references.
    #[test]
    fn a_child_of_the_wrong_height_is_damage() {
        assert_eq!(tree_of(&[0, 1], 0xff), Some(Verdict::Accepted));
        for heights in [&[0, 2][..], &[0, 254], &[0, 255], &[0, 1, 1]] {
            assert_eq!(tree_of(heights, 0xff), Some(Verdict::Refused), "{heights:?}");
        }
    }
}
