//! Tells a misspelt name from one that is merely unknown.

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
pub(super) fn letters(name: &str) -> String {
    name.chars()
        .filter(|character| character.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}
