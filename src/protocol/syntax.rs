//! Says why text is not JSON, in terms of what a person did to it.

pub(super) const WRONG_QUOTES: &str =
    r#"JSON needs straight double quotes ("), not curly or single quotes"#;

const CURLY_DOUBLE_QUOTES: [char; 5] = ['“', '”', '„', '«', '»'];
const SINGLE_QUOTES: [char; 6] = ['\'', '‘', '’', '‚', '`', '´'];

/// Values of other languages that get into JSON by mistake.
const FOREIGN_VALUES: [&str; 7] = ["NaN", "Infinity", "NA", "None", "True", "False", "undefined"];

/// serde's message may quote the input at any length, and counts lines from the message's first.
pub(super) fn describe(error: &serde_json::Error, text: &str) -> String {
    let message = error.to_string();
    let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
    let cause: String = cause.chars().take(120).collect();
    let place = match error.line() {
        0 | 1 => format!("at column {}", error.column()),
        line => format!("{} lines further on", line - 1),
    };
    match advice(text, text_at(error, text).unwrap_or_default()) {
        Some(advice) => format!("not a JSON message: {cause}, {place}; {advice}"),
        None => format!("not a JSON message: {cause}, {place}"),
    }
}

/// `rest` is the line from where the parser stumbled.
fn advice(text: &str, rest: &str) -> Option<String> {
    let is_at_quote = rest.starts_with(CURLY_DOUBLE_QUOTES) || rest.starts_with(SINGLE_QUOTES);
    if is_at_quote || closes_with_curly_quote(text.as_bytes()) {
        return Some(WRONG_QUOTES.to_owned());
    }
    if text.starts_with('{') && text.contains(':') && !text.contains('"') {
        return Some(
            "names and strings need double quotes, which a shell may have removed".to_owned(),
        );
    }
    let foreign = FOREIGN_VALUES.iter().find(|value| rest.starts_with(**value))?;
    Some(format!("JSON has no {foreign}"))
}

/// Whether a curly quote stands where a string would end. The parser stumbles only further on.
pub(super) fn closes_with_curly_quote(text: &[u8]) -> bool {
    let Ok(text) = std::str::from_utf8(text) else { return false };
    let mut after_quotes = text.split(CURLY_DOUBLE_QUOTES).skip(1).map(str::trim_start);
    after_quotes.any(|after| after.is_empty() || after.starts_with([':', ',', '}', ']']))
}

/// serde counts lines and columns from 1, and columns in bytes.
fn text_at<'a>(error: &serde_json::Error, text: &'a str) -> Option<&'a str> {
    let line = text.lines().nth(error.line().checked_sub(1)?)?;
    line.get(error.column().checked_sub(1)?..).filter(|_| error.is_syntax())
}
