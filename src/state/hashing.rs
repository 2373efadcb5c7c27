//! How keys are hashed. That decides their order in a snapshot, and so its bytes.
//!
//! A process hashes with a secret, so that no client can choose keys that collide. A simulation has
//! none, so that its seed fixes every byte.

use std::hash::{BuildHasher, DefaultHasher, RandomState};
use std::sync::OnceLock;

static SECRET: OnceLock<RandomState> = OnceLock::new();

/// Has every state that is made from now on hash its keys with a secret.
pub(crate) fn hash_keys_secretly() {
    SECRET.get_or_init(RandomState::new);
}

#[derive(Clone)]
pub(crate) struct KeyHasher(Option<RandomState>);

impl Default for KeyHasher {
    fn default() -> Self {
        Self(SECRET.get().cloned())
    }
}

impl BuildHasher for KeyHasher {
    type Hasher = DefaultHasher;

    fn build_hasher(&self) -> DefaultHasher {
        self.0.as_ref().map_or_else(DefaultHasher::new, RandomState::build_hasher)
    }
}
