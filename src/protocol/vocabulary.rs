//! The words in which logs, queues and stores are told what to do, and what each asks for.
//!
//! The words are walnode's own, and those of Kafka, Redis, etcd, NATS, SQS, AMQP and EventStore.
//! [`extras`](super::extras) has the rule that uses them. Each list is split at white space.

use std::collections::HashMap;
use std::sync::LazyLock;

/// One thing that a field can ask for.
pub(super) struct Meaning {
    pub scope: Scope,
    pub words: &'static str,
    /// These count within any name, because the field's default does harm if it was not meant.
    pub stems: &'static str,
    pub shape: Shape,
    /// The fields with which walnode's requests say it.
    pub fields: &'static str,
    /// The values that ask for what happens anyway, in lower case and without quotes.
    pub defaults: &'static str,
    /// Names the request that does it, or says that none does.
    pub advice: &'static str,
}

/// The requests on which the words have the meaning.
#[derive(Clone, Copy)]
pub(super) enum Scope {
    All,
    Writes,
    AllButWrites,
    Only(&'static str),
}

/// The values with which the words have the meaning.
#[derive(Clone, Copy)]
pub(super) enum Shape {
    Any,
    Flag,
    Number,
    Collection,
}

const ANY: Meaning = Meaning {
    scope: Scope::All,
    words: "",
    stems: "",
    shape: Shape::Any,
    fields: "",
    defaults: "",
    advice: "",
};

/// These mean nothing alone, and join the others in names such as `max_wait_ms` or `GroupId`.
const QUALIFIERS: &str = "id ids name names number num no url arn type mode level policy size \
    ms millis milliseconds sec secs second seconds minutes hours days time timestamp interval \
    at in on of for to from up per by is not none only with use enable auto allow max min last \
    next new current target dest default message msg event value payload data body content log wal \
    snapshot segment poll fetch read request delivery opt x nats kafka mod seq state token \
    eq equal equals present unchanged modified us ns micros nanos period duration cache";

/// A number or a flag whose name ends in one of these says nothing about what a compaction deletes.
pub(super) const HARMLESS_ENDINGS: &str = "id seq timestamp created createdat sentat traceparent version attempt attempts \
    retry retries retrycount timeout timeoutms deadline durationms priority force sync debug";

/// Objects of these names hold a request's options, whereas any other is its sender's own.
pub(super) const OPTION_HOLDERS: &str =
    "params parameters options opts args arguments config settings flags headers properties";

const TOPIC: &str = "topic topics stream streams subject subjects queue channel exchange \
    destination";
const AMOUNT: &str = "limit count max maximum n batch page entries messages records items results";
pub(super) const COMPACTION: &str = "`wal_compact` deletes all entries below `snapshot_at_offset`, of every \
    topic, and the `--retain-` flags delete by count, size or age";
const WAITING: &str = "`poll` and `wal_scan` wait for entries, with `wait_ms`";
const PAGES: &str = "`wal_scan` takes `max_entries`, and it and `poll` return a page at a time";

/// Of the meanings that a name's words have, the first counts.
static MEANINGS: &[Meaning] = &[
    // What is deleted.
    Meaning {
        scope: Scope::Only("wal_compact"),
        words: "offset snapshot at to till thru from after start first end last pos idx lsn count \
            limit max n revision rev",
        stems: "offset ofset snap compact truncate trim cutoff upto until through before below \
            index position entries entry keep retain watermark",
        shape: Shape::Number,
        fields: "snapshot_at_offset",
        advice: COMPACTION,
        ..ANY
    },
    Meaning {
        scope: Scope::Only("wal_compact"),
        words: "age ttl key keys check noop producer sequence member node server size",
        stems: "retain retention keep older before bytes topic partition dryrun preview simulate \
            pretend",
        defaults: "false",
        advice: COMPACTION,
        ..ANY
    },
    Meaning {
        scope: Scope::Only("wal_recover"),
        words: "wal log",
        stems: "entries entry records",
        shape: Shape::Collection,
        fields: "wal_entries",
        advice: "a dry run takes its entries in `wal_entries`",
        ..ANY
    },
    // On what condition.
    Meaning {
        scope: Scope::Only(
            "wal_append write cas send partition_append commit_offset \
            commit_offsets wal_snapshot wal_segment_config member_remove member_lead",
        ),
        words: "dryrun preview simulate pretend noop validateonly",
        defaults: "false 0",
        advice: "only `wal_recover` has a dry run, with `wal_entries`",
        ..ANY
    },
    Meaning {
        scope: Scope::Only("cas"),
        words: "create upsert insert nx",
        stems: "createif exist missing absent",
        shape: Shape::Flag,
        fields: "create_if_not_exists",
        defaults: "false 0",
        advice: "`cas` creates a key only with `create_if_not_exists`",
    },
    Meaning {
        scope: Scope::Only("write send partition_append"),
        words: "create creation upsert overwrite replace mkstream",
        defaults: "true 1",
        advice: "keys and topics are created on first use; `cas` writes a key on a condition",
        ..ANY
    },
    Meaning {
        scope: Scope::Only("write cas"),
        words: "prevexist prevexists createonly",
        stems: "mustexist mustnotexist",
        advice: "`cas` writes on a condition, given by `from` and `create_if_not_exists`",
        ..ANY
    },
    Meaning {
        scope: Scope::Only("write cas"),
        words: "from prev previous old compare cas version revision rev etag",
        stems: "expect",
        fields: "from",
        advice: "`cas` writes on a condition: that the value is `from`",
        ..ANY
    },
    Meaning {
        scope: Scope::Writes,
        stems: "expect",
        words: "revision",
        fields: "expected_offset",
        defaults: "any",
        advice: "only `partition_append` takes `expected_offset`, and `cas` compares a key's value",
        ..ANY
    },
    Meaning {
        scope: Scope::Writes,
        words: "if unless match condition conditions precondition expression nx xx nomkstream \
            absent missing exist exists unique",
        fields: "expected_offset",
        defaults: "false",
        advice: "`cas` writes on a condition, and so does `partition_append` with `expected_offset`",
        ..ANY
    },
    Meaning {
        scope: Scope::Writes,
        words: "idempotency idempotence idempotent dedup dedupe deduplication natsmsgid",
        defaults: "false",
        advice: "a write is stored once if it has `producer` and `sequence`",
        ..ANY
    },
    Meaning {
        scope: Scope::Writes,
        words: "producer",
        fields: "producer",
        advice: "a write is numbered with `producer` and `sequence`",
        ..ANY
    },
    Meaning {
        scope: Scope::Writes,
        words: "sequence",
        shape: Shape::Number,
        fields: "sequence",
        advice: "a write is numbered with `producer` and `sequence`",
        ..ANY
    },
    Meaning {
        scope: Scope::Writes,
        words: "transactional atomic",
        defaults: "false",
        advice: "there are no transactions, and each write stands alone",
        ..ANY
    },
    Meaning {
        scope: Scope::Only("write cas"),
        words: "delete tombstone merge append increment incr",
        defaults: "false",
        advice: "`write` and `cas` replace a key's value, and `wal_append` of `del KEY` deletes it",
        ..ANY
    },
    // In what encoding.
    Meaning {
        scope: Scope::Only("wal_append"),
        stems: "base64 b64",
        fields: "payload_base64",
        defaults: "false",
        advice: "`wal_append` stores `payload` as UTF-8, and takes other bytes in `payload_base64`",
        ..ANY
    },
    Meaning {
        words: "encoding encoded encode decode charset format codec compression compress \
            compressed gzip base64 b64 hex binary serializer deserializer encrypt encryption",
        defaults: "false none identity utf8 utf-8 text plain string json",
        advice: "text and JSON are kept as they are given, and `wal_append` takes other bytes in \
            `payload_base64`",
        ..ANY
    },
    // For how long, and when.
    Meaning {
        words: "ttl keepttl timetolive ex px exat pxat expire expires expiry expiration lease \
            lifetime retention retain maxage maxlen minid ephemeral validuntil validfor",
        defaults: "false 0 -1 never forever",
        advice: "nothing expires by itself; `wal_compact` and the `--retain-` flags delete old \
            entries, and `wal_append` of `del KEY` a key",
        ..ANY
    },
    Meaning {
        scope: Scope::Writes,
        words: "delay deliver schedule scheduled notbefore",
        defaults: "false 0",
        advice: "a write takes effect at once, in the order of the log",
        ..ANY
    },
    Meaning {
        scope: Scope::AllButWrites,
        words: "visibility ack commit delete remove pop consume",
        defaults: "false 0",
        advice: "a read hides and removes nothing; `commit_offset` records how far a group has read",
        ..ANY
    },
    Meaning {
        // To Redis, `block: 0` is a wait without end.
        scope: Scope::AllButWrites,
        words: "block blocking follow watch subscribe",
        fields: "wait_ms",
        defaults: "false",
        advice: WAITING,
        ..ANY
    },
    Meaning {
        scope: Scope::Writes,
        words: "wait",
        defaults: "true false 0",
        advice: "a write is answered once it is stored; `poll` and `wal_scan` take `wait_ms`",
        ..ANY
    },
    Meaning { words: "wait", fields: "wait_ms", defaults: "false 0", advice: WAITING, ..ANY },
    Meaning {
        // On any other request, these only say how long its sender will wait for the reply.
        scope: Scope::Only("poll wal_scan wal_read partition_read"),
        words: "timeout deadline",
        fields: "wait_ms",
        defaults: "false 0",
        advice: WAITING,
        ..ANY
    },
    // Where.
    Meaning {
        words: "partition partitions shard routing ordering",
        fields: "partition",
        defaults: "0 [0]",
        advice: "`partition_append`, `partition_read`, `partition_info`, `commit_offset` and \
            `fetch_offset` take a `partition`",
        ..ANY
    },
    Meaning {
        words: "group groups",
        fields: "group",
        defaults: "default",
        advice: "`commit_offset` and `fetch_offset` take a `group`",
        ..ANY
    },
    Meaning {
        scope: Scope::Only("commit_offsets list_committed_offsets"),
        words: "consumer subscription durable",
        defaults: "default",
        advice: "`commit_offset` and `fetch_offset` take a `group`",
        ..ANY
    },
    Meaning {
        scope: Scope::Only("send poll commit_offsets list_committed_offsets"),
        words: TOPIC,
        fields: "key keys offsets topic",
        advice: "here a key names the topic; `partition_append`, `partition_read`, \
            `commit_offset` and `fetch_offset` take a `topic`",
        ..ANY
    },
    Meaning {
        words: TOPIC,
        fields: "topic",
        advice: "`partition_append`, `partition_read` and `partition_info` take a `topic`",
        ..ANY
    },
    Meaning {
        words: "namespace database db bucket table collection keyspace vhost",
        defaults: "0 default",
        advice: "a node has one log and one set of keys; `partition_append` takes a `topic`",
        ..ANY
    },
    Meaning {
        words: "key keys",
        fields: "key keys offsets",
        advice: "`read`, `write` and `cas` take one `key`, and to `send` a `key` is the topic",
        ..ANY
    },
    Meaning {
        scope: Scope::Only("commit_offsets"),
        words: "rewind force reset",
        defaults: "false",
        advice: "`commit_offset` can move an offset back",
        ..ANY
    },
    Meaning {
        scope: Scope::Only("commit_offset"),
        words: "rewind",
        defaults: "true",
        advice: "`commit_offsets` never moves an offset back",
        ..ANY
    },
    Meaning {
        scope: Scope::Writes,
        words: "offset offsets position pos lsn",
        fields: "expected_offset offset",
        advice: "`partition_append` with `expected_offset` stores a message only at that offset, \
            and `commit_offset` records a group's",
        ..ANY
    },
    Meaning {
        scope: Scope::Writes,
        words: "messages msgs payloads values entries records events",
        shape: Shape::Collection,
        advice: "a write stores one entry, so send one request for each",
        ..ANY
    },
    Meaning {
        words: "maxsegmentbytes",
        fields: "max_segment_bytes",
        advice: "`wal_segment_config` sets the size of segments",
        ..ANY
    },
    // Which, and how many.
    Meaning {
        scope: Scope::AllButWrites,
        words: "to end stop until till before after since reverse backward backwards descending \
            direction order sort filter match pattern prefix range recursive reset beginning",
        defaults: "false asc ascending forward forwards",
        advice: "`wal_scan` and `poll` return all from an offset on, in order, and `read` one key",
        ..ANY
    },
    Meaning {
        scope: Scope::AllButWrites,
        words: "offset offsets position pos index lsn from start cursor revision rev",
        fields: "offset",
        advice: "`wal_read`, `wal_scan` and `partition_read` take an `offset`, `poll` takes \
            `offsets`, and `wal_compact` takes `snapshot_at_offset`",
        ..ANY
    },
    Meaning {
        scope: Scope::Only("read"),
        words: "version asof",
        advice: "`read` gives a key's present value, and `wal_scan` the writes that are kept",
        ..ANY
    },
    Meaning { scope: Scope::AllButWrites, words: "bytes", advice: PAGES, ..ANY },
    Meaning {
        scope: Scope::Only("read wal_read partition_read"),
        words: AMOUNT,
        shape: Shape::Number,
        defaults: "1",
        advice: PAGES,
        ..ANY
    },
    Meaning {
        scope: Scope::Only("wal_scan"),
        stems: "entries entry records",
        shape: Shape::Number,
        fields: "max_entries",
        advice: PAGES,
        ..ANY
    },
    Meaning {
        scope: Scope::AllButWrites,
        words: AMOUNT,
        shape: Shape::Number,
        fields: "max_entries",
        advice: PAGES,
        ..ANY
    },
];

/// Some of the [`MEANINGS`], with one bit for each.
pub(super) type Meanings = u64;

const _: () = assert!(MEANINGS.len() <= Meanings::BITS as usize);

const LONGEST_WORD_BYTES: usize = 16;

/// Each meaning, with the set that holds only it.
pub(super) fn meanings() -> impl Iterator<Item = (&'static Meaning, Meanings)> {
    MEANINGS.iter().enumerate().map(|(index, meaning)| (meaning, 1 << index))
}

/// Cuts `letters` into words of the vocabulary, the longest first, and gives what those mean. `None` if
/// that cannot be done.
pub(super) fn meanings_of(letters: &str) -> Option<Meanings> {
    static WORDS: LazyLock<HashMap<&str, Meanings>> = LazyLock::new(|| {
        let mut words = HashMap::new();
        for (list, set) in meanings().map(|(it, set)| (it.words, set)).chain([(QUALIFIERS, 0)]) {
            for word in list.split_whitespace() {
                assert!(word.len() <= LONGEST_WORD_BYTES, "{word} would never be found");
                *words.entry(word).or_default() |= set;
            }
        }
        words
    });
    // For each place, what the letters from there on mean, if they are only words.
    let mut from = vec![None; letters.len() + 1];
    from[letters.len()] = Some(0);
    // An `s` for seconds or a plural can only end a name. Elsewhere it would make `sex` a time to live.
    if letters.ends_with('s') {
        from[letters.len() - 1] = Some(0);
    }
    for start in (0..letters.len()).rev() {
        let mut ends = (start + 1..=letters.len().min(start + LONGEST_WORD_BYTES)).rev();
        let word = |end: usize| Some(from[end]? | WORDS.get(letters.get(start..end)?)?);
        from[start] = ends.find_map(word).or(from[start]);
    }
    from[0]
}
