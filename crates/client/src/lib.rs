//! Quorate's client: links, bundles and counting replies.
