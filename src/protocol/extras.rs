//! Decides whether a field that a request does not take can be ignored.
//!
//! Clients add fields of their own, such as `trace_id`, and those are ignored. But a request must not
//! succeed while it does something else than its sender asked. So an extra field is refused if its name
//! is a misspelling of a field that was left out, or is made only of words from the [`vocabulary`]:
//! `consumerGroupId` is an instruction, whereas `retry_count` has a word of its sender's own. It passes
//! all the same if its value asks for what happens anyway.

use super::catalog::{Class, Signature};
use super::failure::{Code, Failure};
use super::fields::{Envelope, Field, Fields, MAX_FIELDS};
use super::spelling::{letters, resembles};
use super::vocabulary::{
    self, COMPACTION, HARMLESS_ENDINGS, Meaning, Meanings, OPTION_HOLDERS, Scope, Shape,
};
use crate::state::Json;

/// Clients also use these words in labels of their own, as in `"meta":{"producer":"billing"}`.
const COMMON_LABELS: &str = "msg_id producer sequence payload";

/// Fails if the message has a field that its request would pass over, and must not.
pub(super) fn check(signature: &Signature, envelope: &Envelope<'_>) -> Result<(), Failure> {
    let request = Judge::new(signature, envelope.request());
    let inside = envelope.request().unread().filter(|(name, _)| !signature.takes(name));
    let outside = envelope.body.iter().flat_map(|_| envelope.top.unread());
    let extras = inside.map(|it| (it, "")).chain(outside.map(|it| (it, " outside `body`")));
    let mut nested_left = MAX_FIELDS;
    for ((name, value), place) in extras {
        if let Some(objection) = request.objection(name, value) {
            return Err(
                Code::Malformed.because(format!("{}{place} {objection}", Json::excerpt(name)))
            );
        }
        let Some(object) = value.starts_with('{').then(|| Fields::decode(value)).flatten() else {
            continue;
        };
        let holds_options = has(OPTION_HOLDERS, &letters(name));
        for (inner, value) in object.unread().take(nested_left) {
            nested_left -= 1;
            let objection = if holds_options {
                request.objection(inner, value)
            } else {
                request
                    .misspelt(&letters(inner))
                    .filter(|it| !has(COMMON_LABELS, it))
                    .map(did_you_mean)
            };
            if let Some(objection) = objection {
                let (inner, outer) = (Json::excerpt(inner), Json::excerpt(name));
                return Err(Code::Malformed.because(format!("{inner} inside {outer} {objection}")));
            }
        }
    }
    Ok(())
}

/// All that depends only on the request is worked out once, since it may have a thousand extra fields.
struct Judge<'a> {
    kind: &'static str,
    /// The request's own fields that were given,
    given: Vec<OwnField<'a>>,
    /// and its optional ones that were not.
    left_out: Vec<&'static str>,
    /// The meanings that a field can have on this type of request.
    in_scope: Meanings,
    /// What gives a name a meaning by being a part of it,
    stems: Vec<(&'static str, Meanings)>,
    /// or by resembling it.
    slip_words: Vec<(&'static str, Meanings)>,
}

struct OwnField<'a> {
    name: &'static str,
    value: &'a str,
    /// For a list or a map: its text from the first item on, and where the last comma is in that.
    items: Option<(&'a str, Option<usize>)>,
}

impl<'a> Judge<'a> {
    fn new(signature: &Signature, fields: &Fields<'a>) -> Self {
        // `wal_append` takes one of the two.
        let has_payload = fields.text("payload").or(fields.text("payload_base64")).is_some();
        let is_left_out = |field: &&str| {
            fields.text(field).is_none() && !(has_payload && field.starts_with("payload"))
        };
        let own = |name| Some(OwnField::new(name, fields.text(name)?));
        let mut judge = Self {
            kind: signature.kind,
            given: signature.fields().filter_map(own).collect(),
            left_out: signature.optional().filter(is_left_out).collect(),
            in_scope: 0,
            stems: Vec::new(),
            slip_words: Vec::new(),
        };
        for (meaning, set) in vocabulary::meanings() {
            if is_within(signature, meaning.scope) {
                judge.consider(meaning, set);
            }
        }
        judge
    }

    fn consider(&mut self, meaning: &Meaning, set: Meanings) {
        self.in_scope |= set;
        // A stem guards a default, and none is taken if the field itself is given.
        if !meaning.stems.is_empty() && self.given_for(meaning).next().is_none() {
            self.stems.extend(meaning.stems.split_ascii_whitespace().map(|stem| (stem, set)));
        }
        if meaning.fields.is_empty() {
            return;
        }
        // Most words have innocent neighbours, as `block` has `clock`. So a misspelling counts only if
        // the word is one of walnode's fields, or if a field was left out which the value would fit.
        let would_fit =
            !matches!(meaning.shape, Shape::Any) && self.left_out_for(meaning).is_some();
        let words = meaning.words.split_ascii_whitespace();
        let counting = words.filter(|word| would_fit || has(meaning.fields, word));
        self.slip_words.extend(counting.map(|word| (word, set)));
    }

    /// Why an extra field cannot be ignored, as the rest of a sentence that starts with its name.
    fn objection(&self, name: &str, value: &str) -> Option<String> {
        let letters = letters(name);
        if value == "null" || letters.is_empty() {
            return None;
        }
        if let Some(field) = self.misspelt(&letters) {
            return Some(did_you_mean(field));
        }
        let Some(meaning) = self.meaning(&letters, value) else {
            let advice = || format!("is not a field of `wal_compact`; {COMPACTION}");
            return self.may_limit_a_full_compaction(&letters, value).then(advice);
        };
        if self.happens_anyway(meaning, value) {
            return None;
        }
        Some(match self.left_out_for(meaning) {
            Some(field) => did_you_mean(field),
            None => format!("is not a field of `{}`; {}", self.kind, meaning.advice),
        })
    }

    /// A `wal_compact` without an offset deletes every entry, and no list of words could cover all ways
    /// to ask for less. So there the rule is reversed: a number or a flag must be known to be harmless.
    fn may_limit_a_full_compaction(&self, letters: &str, value: &str) -> bool {
        self.kind == "wal_compact"
            && self.given.is_empty()
            && letters != "ts"
            && (has_shape(value, Shape::Number) || has_shape(value, Shape::Flag))
            && !HARMLESS_ENDINGS.split_ascii_whitespace().any(|ending| letters.ends_with(ending))
    }

    fn misspelt(&self, letters: &str) -> Option<&'static str> {
        self.left_out.iter().copied().find(|field| resembles(letters, field))
    }

    fn meaning(&self, letters: &str, value: &str) -> Option<&'static Meaning> {
        let matching = |words: &[(&str, Meanings)], matches: fn(&str, &str) -> bool| {
            words.iter().filter(|(word, _)| matches(letters, word)).fold(0, |all, it| all | it.1)
        };
        let by_words = vocabulary::meanings_of(letters)
            .unwrap_or_else(|| matching(&self.slip_words, resembles));
        let by_stems = matching(&self.stems, |letters, stem| letters.contains(stem));
        let named = (by_words | by_stems) & self.in_scope;
        vocabulary::meanings()
            .find(|(meaning, set)| named & set != 0 && has_shape(value, meaning.shape))
            .map(|(meaning, _)| meaning)
    }

    fn given_for(&self, meaning: &Meaning) -> impl Iterator<Item = &OwnField<'a>> {
        self.given.iter().filter(|field| has(meaning.fields, field.name))
    }

    fn left_out_for(&self, meaning: &Meaning) -> Option<&'static str> {
        self.left_out.iter().copied().find(|field| has(meaning.fields, field))
    }

    /// Whether `value` repeats what the request's own field says, or else is the default.
    fn happens_anyway(&self, meaning: &Meaning, value: &str) -> bool {
        let mut given = self.given_for(meaning).peekable();
        if given.peek().is_some() {
            return given.any(|own| own.value == value || own.names_only(value));
        }
        let value = value.trim_matches('"');
        let value = value.strip_suffix(".0").unwrap_or(value);
        meaning.defaults.split_whitespace().any(|default| default.eq_ignore_ascii_case(value))
    }
}

impl<'a> OwnField<'a> {
    fn new(name: &'static str, value: &'a str) -> Self {
        let items = value.strip_prefix(['[', '{']).map(str::trim_ascii_start);
        Self { name, value, items: items.map(|items| (items, items.rfind(','))) }
    }

    /// Whether it is a list or a map whose only key is the JSON string `key`.
    fn names_only(&self, key: &str) -> bool {
        self.items.is_some_and(|(items, last_comma)| {
            key.starts_with('"') && items.starts_with(key) && last_comma < Some(key.len())
        })
    }
}

fn is_within(signature: &Signature, scope: Scope) -> bool {
    match (scope, signature.class) {
        (_, Class::Session) => false,
        (Scope::All, _) => true,
        (Scope::Writes, class) => class == Class::Write,
        (Scope::AllButWrites, class) => class != Class::Write,
        (Scope::Only(kinds), _) => has(kinds, signature.kind),
    }
}

fn did_you_mean(field: &str) -> String {
    format!("is not a field; did you mean `{field}`, beside `type`?")
}

fn has(list: &str, word: &str) -> bool {
    list.split_ascii_whitespace().any(|listed| listed == word)
}

fn has_shape(value: &str, shape: Shape) -> bool {
    match shape {
        Shape::Any => true,
        Shape::Flag => matches!(value.trim_matches('"'), "true" | "false" | "1" | "0"),
        // Also in quotes or in a list.
        Shape::Number => value.trim_matches(['"', '[', ']', ' ']).parse::<f64>().is_ok(),
        Shape::Collection => value.starts_with(['[', '{']),
    }
}
