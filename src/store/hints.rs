//! What a store can know of a state machine's entries and items, in order to save space. Only the
//! node's state gives any.

use crate::log::Kind;

/// It is `pub` because a public trait mentions it, but no other crate can name it.
pub struct Hints {
    /// Whether an entry can only shrink the state. Such entries still pass on a disk that is too full
    /// for others, since they are the way out of a state that has outgrown it.
    pub(crate) is_deletion: Option<fn(Kind, &[u8]) -> bool>,
    /// Whether a snapshot's item only describes entries below that snapshot. The base needs no such item.
    pub(crate) describes_entries: Option<fn(&[u8]) -> bool>,
}

impl Hints {
    pub(crate) const NONE: Self = Self { is_deletion: None, describes_entries: None };
}
