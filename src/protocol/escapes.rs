//! Keeps control characters out of replies, and says how large that makes a text.

use std::io::{self, Write};

/// The size of an escape such as `\u007f`.
const ESCAPE_BYTES: usize = 6;

/// Writes JSON text, escaping the control characters that JSON allows raw but a terminal acts on:
/// DEL and U+0080 to U+009F. They can occur only inside strings.
pub(crate) fn write_escaped(sink: &mut (impl Write + ?Sized), json: &[u8]) -> io::Result<()> {
    if memchr::memchr2(0x7F, 0xC2, json).is_none() {
        return sink.write_all(json);
    }
    let mut escaped = json.to_vec();
    escape_in_place(&mut escaped);
    sink.write_all(&escaped)
}

/// As [`write_escaped`]. It works from the end, so that a large reply needs no second buffer.
pub(super) fn escape_in_place(json: &mut Vec<u8>) {
    let control_at = |json: &[u8], index: usize| match json[index..] {
        [0x7F, ..] => Some((0x7F, 1)),
        [0xC2, control @ 0x80..=0x9F, ..] => Some((control, 2)),
        _ => None,
    };
    let controls = memchr::memchr2_iter(0x7F, 0xC2, json).filter_map(|at| control_at(json, at));
    let added_bytes: usize = controls.map(|(_, width)| ESCAPE_BYTES - width).sum();
    // What is below `unmoved` is still as it was. What is from `done` on is as it will be.
    let (mut unmoved, mut done) = (json.len(), json.len() + added_bytes);
    json.reserve_exact(added_bytes);
    json.resize(done, 0);
    while unmoved < done {
        let (index, (control, width)) = memchr::memchr2_iter(0x7F, 0xC2, &json[..unmoved])
            .rev()
            .find_map(|at| Some((at, control_at(&json[..unmoved], at)?)))
            .expect("it was counted");
        done -= unmoved - (index + width);
        json.copy_within(index + width..unmoved, done);
        let [high, low] =
            [control >> 4, control & 15].map(|it| b"0123456789abcdef"[usize::from(it)]);
        json[done - ESCAPE_BYTES..done].copy_from_slice(&[b'\\', b'u', b'0', b'0', high, low]);
        (unmoved, done) = (index, done - ESCAPE_BYTES);
    }
}

/// The most bytes that the JSON text `json` takes in a reply.
pub(super) fn json_bytes(json: &str) -> usize {
    let count = |byte| memchr::memchr_iter(byte, json.as_bytes()).count();
    json.len() + (ESCAPE_BYTES - 1) * count(0x7F) + (ESCAPE_BYTES - 2) * count(0xC2)
}

/// The most bytes that `text` takes in a reply, inside the quotes of a string.
pub(super) fn escaped_bytes(text: &str) -> usize {
    let added_bytes = |byte| match byte {
        b'"' | b'\\' | b'\n' | b'\r' | b'\t' => 1,
        ..b' ' => ESCAPE_BYTES - 1,
        _ => 0,
    };
    json_bytes(text) + text.bytes().map(added_bytes).sum::<usize>()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_escaped_wherever_they_stand_and_are_counted_beforehand() {
        const CHARACTERS: [char; 9] = ['a', '"', '\n', '\0', '\x7F', '\u{80}', '\u{9F}', '°', '€'];
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let text: String = (0..rng.u8(..9)).filter_map(|_| rng.choice(CHARACTERS)).collect();
            let mut json = serde_json::to_vec(&text).unwrap();
            escape_in_place(&mut json);
            let json = String::from_utf8(json).unwrap();
            assert!(!json.contains(char::is_control) && json.len() <= escaped_bytes(&text) + 2);
            assert_eq!(serde_json::from_str::<String>(&json).unwrap(), text);
        }
    }
}
