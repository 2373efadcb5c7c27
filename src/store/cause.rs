//! Who asked for entries to be deleted.

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Cause {
    /// The program that uses the library.
    Call,
    /// A `wal_compact`. The text completes "a request from".
    #[cfg(feature = "node")]
    Request(String),
    Retention,
    /// Retention, when it cuts closer to its limit than usual in order to admit an append.
    FullDisk,
}
