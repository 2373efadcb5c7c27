//! The bytes on disk: how each kind of file is named, encoded and checked.
//!
//! A [`segment`] is a header and then [`batch`]es, each of which holds [`record`]s. The [`metadata`]
//! says which segments make up the log. `docs/format.md` lists every field.

pub(crate) mod batch;
pub(crate) mod metadata;
pub(crate) mod names;
pub(crate) mod record;
pub(crate) mod segment;
pub(crate) mod signature;
pub(crate) mod timeline;
