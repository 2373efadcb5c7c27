//! Tells a misspelt name from one that is merely unknown.
//!
//! Unknown fields are ignored, so that clients can add their own. But a request must not fall back on
//! a default because its sender misspelt a field: `wal_compact` would delete the whole log.

/// A field that may be left out, and what people write when they mean it.
pub(super) struct Optional {
    pub name: &'static str,
    /// Whether it is also looked for in unknown objects, such as `"params": {…}`.
    pub is_sought_in_objects: bool,
    /// Other names for it. Like `stems`, they count only with a value that `fits`.
    synonyms: &'static [&'static str],
    /// A name that holds one of these is taken for it too.
    stems: &'static [&'static str],
    fits: fn(&str) -> bool,
}

pub(super) const MSG_ID: Optional = Optional {
    name: "msg_id",
    is_sought_in_objects: false,
    synonyms: &[],
    stems: &[],
    fits: may_be_number,
};

pub(super) const CREATE_IF_NOT_EXISTS: Optional = Optional {
    name: "create_if_not_exists",
    is_sought_in_objects: true,
    synonyms: &["create", "upsert", "insert"],
    stems: &["createif", "exist", "missing", "absent"],
    fits: |value| matches!(value.trim_matches('"'), "true" | "false" | "1" | "0"),
};

pub(super) const MAX_ENTRIES: Optional = Optional {
    name: "max_entries",
    is_sought_in_objects: true,
    synonyms: &[
        "max",
        "maximum",
        "limit",
        "count",
        "maxcount",
        "maxitems",
        "maxresults",
        "pagesize",
    ],
    stems: &["entries", "entry", "records"],
    fits: may_be_number,
};

pub(super) const WAIT_MS: Optional = Optional {
    name: "wait_ms",
    is_sought_in_objects: true,
    synonyms: &["wait", "waitmillis", "waittime", "waittimems", "maxwait", "maxwaitms", "blockms"],
    stems: &[],
    fits: may_be_number,
};

/// Clients label their writes in many ways of their own, so this and the next have few other names.
pub(super) const PRODUCER: Optional = Optional {
    name: "producer",
    is_sought_in_objects: false,
    synonyms: &["producerid", "producername"],
    stems: &[],
    fits: |value| !value.starts_with(['[', '{']) && value != "null",
};

pub(super) const SEQUENCE: Optional = Optional {
    name: "sequence",
    is_sought_in_objects: false,
    synonyms: &["sequencenumber", "sequenceno"],
    stems: &[],
    fits: may_be_number,
};

pub(super) const EXPECTED_OFFSET: Optional = Optional {
    name: "expected_offset",
    is_sought_in_objects: true,
    synonyms: &["ifoffset", "atoffset"],
    stems: &["expect"],
    fits: may_be_number,
};

pub(super) const PAYLOAD_BASE64: Optional = Optional {
    name: "payload_base64",
    is_sought_in_objects: true,
    synonyms: &[],
    stems: &["base64", "b64"],
    fits: |value| value.starts_with('"'),
};

pub(super) const WAL_ENTRIES: Optional = Optional {
    name: "wal_entries",
    is_sought_in_objects: true,
    synonyms: &["entries", "wal", "log"],
    stems: &["entries", "entry", "records"],
    fits: |value| value.starts_with(['[', '{']),
};

/// Its default deletes the most, so anything that reads as a place in the log or an amount of it counts.
pub(super) const SNAPSHOT_AT_OFFSET: Optional = Optional {
    name: "snapshot_at_offset",
    is_sought_in_objects: true,
    synonyms: &[
        "offset", "snapshot", "at", "to", "till", "thru", "from", "after", "start", "first", "end",
        "last", "pos", "idx", "lsn", "count", "limit", "max", "n",
    ],
    stems: &[
        "offset",
        "snap",
        "compact",
        "truncate",
        "trim",
        "cutoff",
        "upto",
        "until",
        "through",
        "before",
        "below",
        "index",
        "position",
        "entries",
        "entry",
        "keep",
        "retain",
        "watermark",
    ],
    fits: may_be_number,
};

impl Optional {
    /// Whether a field called `name`, with `value` as its JSON text, was plainly meant to be this one.
    pub fn is_meant_by(&self, name: &str, value: &str) -> bool {
        if resembles(name, self.name) {
            return true;
        }
        let is_synonym = self.synonyms.iter().any(|synonym| resembles(name, synonym));
        let has_stem = self.stems.iter().any(|stem| letters(name).contains(stem));
        (is_synonym || has_stem) && (self.fits)(value)
    }
}

/// Whether a field called `name`, with `value` as its JSON text, reads as a limit on what is deleted.
pub(super) fn asks_for_restraint(name: &str, value: &str) -> bool {
    const NAMES: [&str; 7] = ["age", "maxage", "ttl", "key", "keys", "check", "noop"];
    const STEMS: [&str; 12] = [
        "retain",
        "retention",
        "keep",
        "older",
        "before",
        "bytes",
        "topic",
        "partition",
        "dryrun",
        "preview",
        "simulate",
        "pretend",
    ];
    let name = letters(name);
    !matches!(value, "null" | "false")
        && (NAMES.contains(&&*name) || STEMS.iter().any(|stem| name.contains(stem)))
}

/// Whether JSON text is a number, also in quotes or in a list.
fn may_be_number(value: &str) -> bool {
    value.trim_matches(['"', '[', ']', ' ']).parse::<f64>().is_ok()
}

/// Whether `given` is `known` but for case, punctuation, and a slip or two of the finger.
pub(super) fn resembles(given: &str, known: &str) -> bool {
    slips(given, known).is_some()
}

/// The one of `known` that `given` resembles most, if any.
pub(super) fn nearest<'a>(given: &str, known: &[&'a str]) -> Option<&'a str> {
    let resembling = known.iter().filter_map(|&name| Some((slips(given, name)?, name)));
    resembling.min().map(|(_, name)| name)
}

/// How many edits turn `given` into `known`, if they are few for a name of that length.
fn slips(given: &str, known: &str) -> Option<usize> {
    let known_letters = known.bytes().filter(u8::is_ascii_alphanumeric).count();
    let allowed = match known_letters {
        0..=4 => 0,
        5..=8 => 1,
        9..=13 => 2,
        _ => 3,
    };
    // The lengths rule out most names, and bound the work on a huge one.
    let given_letters = given.chars().filter(|character| character.is_alphanumeric()).count();
    if given_letters.abs_diff(known_letters) > allowed {
        return None;
    }
    Some(strsim::osa_distance(&letters(given), &letters(known))).filter(|&edits| edits <= allowed)
}

/// `maxEntries`, `MAX-ENTRIES` and `max entries` all give `maxentries`.
fn letters(name: &str) -> String {
    name.chars()
        .filter(|character| character.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}
