//! The types of request, and the names of their fields.

/// What a request of one type may hold besides `type` and `msg_id`.
pub(super) struct Signature {
    pub kind: &'static str,
    pub class: Class,
    required: &'static [&'static str],
    optional: &'static [&'static str],
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Class {
    /// Touches no data.
    Session,
    /// Adds an entry, and takes a [number](NUMBER).
    Write,
    /// Reads, or manages the node's files.
    Other,
    /// Exists only on a connection.
    Server,
}

const NUMBER: &[&str] = &["producer", "sequence"];

const fn of(
    kind: &'static str,
    class: Class,
    required: &'static [&'static str],
    optional: &'static [&'static str],
) -> Signature {
    Signature { kind, class, required, optional }
}

pub(super) static SIGNATURES: [Signature; 30] = [
    of("init", Class::Session, &["node_id", "node_ids"], &[]),
    of("echo", Class::Session, &["echo"], &[]),
    of("wal_append", Class::Write, &[], &["payload", "payload_base64"]),
    of("wal_read", Class::Other, &["offset"], &[]),
    of("wal_scan", Class::Other, &["offset"], &["max_entries", "wait_ms"]),
    of("wal_info", Class::Other, &[], &[]),
    of("wal_snapshot", Class::Other, &[], &[]),
    of("wal_compact", Class::Other, &[], &["snapshot_at_offset"]),
    of("wal_recover", Class::Other, &[], &["wal_entries"]),
    of("wal_segment_config", Class::Other, &["max_segment_bytes"], &[]),
    of("wal_segment_info", Class::Other, &[], &[]),
    of("wal_stats", Class::Other, &[], &[]),
    of("fsync_benchmark", Class::Other, &["entries", "strategies"], &[]),
    of("read", Class::Other, &["key"], &[]),
    of("write", Class::Write, &["key", "value"], &[]),
    of("cas", Class::Write, &["key", "from", "to"], &["create_if_not_exists"]),
    of("partition_append", Class::Write, &["topic", "partition", "message"], &["expected_offset"]),
    of("partition_read", Class::Other, &["topic", "partition", "offset"], &[]),
    of("partition_info", Class::Other, &["topic", "partition"], &[]),
    of("commit_offset", Class::Write, &["group", "topic", "partition", "offset"], &[]),
    of("fetch_offset", Class::Other, &["group", "topic", "partition"], &[]),
    of("send", Class::Write, &["key", "msg"], &[]),
    of("poll", Class::Other, &["offsets"], &["wait_ms"]),
    of("commit_offsets", Class::Write, &["offsets"], &[]),
    of("list_committed_offsets", Class::Other, &["keys"], &[]),
    of("cluster_status", Class::Server, &[], &["brief"]),
    of("member_remove", Class::Server, &["name"], &[]),
    of("member_lead", Class::Server, &["name"], &[]),
    of("backup_begin", Class::Server, &[], &[]),
    of("backup_read", Class::Server, &["backup", "part"], &[]),
];

impl Signature {
    pub fn find(kind: &str) -> Option<&'static Self> {
        SIGNATURES.iter().find(|signature| signature.kind == kind)
    }

    pub fn optional(&self) -> impl Iterator<Item = &'static str> {
        let number = if self.class == Class::Write { NUMBER } else { &[] };
        self.optional.iter().chain(number).chain(&["msg_id"]).copied()
    }

    pub fn fields(&self) -> impl Iterator<Item = &'static str> {
        self.required.iter().copied().chain(self.optional())
    }

    pub fn takes(&self, name: &str) -> bool {
        self.fields().any(|field| field == name)
    }
}
