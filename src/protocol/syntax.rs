//! Says why text is not JSON, in terms of what a person did to it.

pub(super) const WRONG_QUOTES: &str =
    r#"JSON needs straight double quotes ("), not curly or single quotes"#;

const CURLY_DOUBLE_QUOTES: [char; 5] = ['“', '”', '„', '«', '»'];
const SINGLE_QUOTES: [char; 6] = ['\'', '‘', '’', '‚', '`', '´'];

/// serde's message may quote the input at any length, and counts lines from the message's first.
pub(super) fn describe(error: &serde_json::Error, text: &str) -> String {
    let message = error.to_string();
    let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
    let mut cause: String = cause.chars().take(120).collect();
    let is_wrong_quote =
        |found| CURLY_DOUBLE_QUOTES.contains(&found) || SINGLE_QUOTES.contains(&found);
    if error.is_syntax() && character_at(error, text).is_some_and(is_wrong_quote) {
        cause = WRONG_QUOTES.to_owned();
    }
    let place = match error.line() {
        0 | 1 => format!("at column {}", error.column()),
        line => format!("{} lines further on", line - 1),
    };
    let hint = if cause == WRONG_QUOTES {
        String::new()
    } else if closes_with_curly_quote(text.as_bytes()) {
        format!("; {WRONG_QUOTES}")
    } else if text.starts_with('{') && text.contains(':') && !text.contains('"') {
        "; names and strings need double quotes, which a shell may have removed".to_owned()
    } else {
        String::new()
    };
    format!("not a JSON message: {cause}, {place}{hint}")
}

/// Whether a curly quote stands where a string would end. The parser stumbles only further on.
pub(super) fn closes_with_curly_quote(text: &[u8]) -> bool {
    let Ok(text) = std::str::from_utf8(text) else { return false };
    let mut after_quotes = text.split(CURLY_DOUBLE_QUOTES).skip(1).map(str::trim_start);
    after_quotes.any(|after| after.is_empty() || after.starts_with([':', ',', '}', ']']))
}

/// serde counts lines and columns from 1, and columns in bytes.
fn character_at(error: &serde_json::Error, text: &str) -> Option<char> {
    let line = text.lines().nth(error.line().checked_sub(1)?)?;
    line.get(error.column().checked_sub(1)?..)?.chars().next()
}
