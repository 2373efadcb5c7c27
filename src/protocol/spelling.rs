//! Tells a misspelt name from one that is merely unknown.

/// A longer name resembles nothing and means nothing. This bounds the work on each.
const MAX_NAME_BYTES: usize = 64;

/// Whether `given`, which are a name's [`letters`], are `known` but for a slip or two of the finger.
pub(super) fn resembles(given: &str, known: &str) -> bool {
    slips(given, known).is_some()
}

/// The one of `known` that the name `given` resembles most, if any.
pub(super) fn nearest<'a>(given: &str, known: &[&'a str]) -> Option<&'a str> {
    let given = letters(given);
    let resembling = known.iter().filter_map(|&name| Some((slips(&given, name)?, name)));
    resembling.min().map(|(_, name)| name)
}

/// How many edits turn the letters `given` into those of `known`, if they are few for that length.
fn slips(given: &str, known: &str) -> Option<usize> {
    let known_letters = || known.chars().filter(char::is_ascii_alphanumeric);
    let known_count = known_letters().count();
    let allowed = match known_count {
        0..=4 => 0,
        5..=8 => 1,
        9..=13 => 2,
        _ => 3,
    };
    // Each letter that is too many, too few or foreign takes an edit. That rules out most names cheaply.
    if given.chars().count().abs_diff(known_count) > allowed
        || given.chars().filter(|&letter| !known.contains(letter)).nth(allowed).is_some()
    {
        return None;
    }
    Some(strsim::osa_distance(given, &letters(known))).filter(|&edits| edits <= allowed)
}

/// `maxEntries`, `MAX-ENTRIES` and `max entries` all give `maxentries`. A name that is too long has none.
pub(super) fn letters(name: &str) -> String {
    if name.len() > MAX_NAME_BYTES {
        return String::new();
    }
    name.chars()
        .filter(|character| character.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}
