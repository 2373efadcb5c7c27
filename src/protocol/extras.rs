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
use super::vocabulary::{self, MEANINGS, Meaning, OPTION_HOLDERS, Scope, Shape};
use crate::state::Json;

/// A longer name is no instruction. This bounds the work on each.
const MAX_NAME_BYTES: usize = 64;

/// Clients also use these words in labels of their own, as in `"meta":{"producer":"billing"}`.
const COMMON_LABELS: &str = "msg_id producer sequence payload";

/// Fails if the message has a field that its request would pass over, and must not.
pub(super) fn check(signature: &Signature, envelope: &Envelope<'_>) -> Result<(), Failure> {
    let request = Judge { signature, given: envelope.request() };
    let inside = request.given.unread().filter(|(name, _)| !signature.takes(name));
    let outside = envelope.body.iter().flat_map(|_| envelope.top.unread());
    let extras = inside.map(|it| (it, "")).chain(outside.map(|it| (it, " outside `body`")));
    let mut nested_left = MAX_FIELDS;
    for ((name, value), place) in extras {
        if let Some(objection) = request.objection(name, value) {
            return Err(
                Code::Malformed.because(format!("{}{place} {objection}", Json::string(name)))
            );
        }
        let Some(object) = value.starts_with('{').then(|| Fields::decode(value)).flatten() else {
            continue;
        };
        let holds_options = name.len() <= MAX_NAME_BYTES && has(OPTION_HOLDERS, &letters(name));
        for (inner, value) in object.unread().take(nested_left) {
            nested_left -= 1;
            let objection = if holds_options {
                request.objection(inner, value)
            } else {
                request.misspelt(inner).filter(|it| !has(COMMON_LABELS, it)).map(did_you_mean)
            };
            if let Some(objection) = objection {
                let (inner, outer) = (Json::string(inner), Json::string(name));
                return Err(Code::Malformed.because(format!("{inner} inside {outer} {objection}")));
            }
        }
    }
    Ok(())
}

struct Judge<'a> {
    signature: &'a Signature,
    given: &'a Fields<'a>,
}

impl Judge<'_> {
    /// Why an extra field cannot be ignored, as the rest of a sentence that starts with its name.
    fn objection(&self, name: &str, value: &str) -> Option<String> {
        if value == "null" || name.len() > MAX_NAME_BYTES {
            return None;
        }
        if let Some(field) = self.misspelt(name) {
            return Some(did_you_mean(field));
        }
        let meaning = self.meaning(name, value).filter(|it| !self.happens_anyway(it, value))?;
        let kind = self.signature.kind;
        Some(match self.left_out().find(|field| has(meaning.fields, field)) {
            Some(field) => did_you_mean(field),
            None => format!("is not a field of `{kind}`; {}", meaning.advice),
        })
    }

    fn left_out(&self) -> impl Iterator<Item = &'static str> {
        // `wal_append` takes one of the two.
        let has_payload =
            self.given.text("payload").or(self.given.text("payload_base64")).is_some();
        let is_left_out = move |field: &&str| {
            self.given.text(field).is_none() && !(has_payload && field.starts_with("payload"))
        };
        self.signature.optional().filter(is_left_out)
    }

    fn misspelt(&self, name: &str) -> Option<&'static str> {
        self.left_out().find(|field| resembles(name, field))
    }

    fn meaning(&self, name: &str, value: &str) -> Option<&'static Meaning> {
        let letters = letters(name);
        let words = vocabulary::split(&letters).unwrap_or_default();
        MEANINGS.iter().filter(|meaning| self.is_within(meaning.scope)).find(|meaning| {
            // A stem guards a default, and none is taken if the field itself is given.
            let has_stem = meaning.stems.split_whitespace().any(|stem| letters.contains(stem))
                && self.own_values(meaning).next().is_none();
            let is_named = has_stem
                || words.iter().any(|word| has(meaning.words, word))
                || words.is_empty() && self.is_slip_for(meaning, name);
            is_named && has_shape(value, meaning.shape)
        })
    }

    /// Whether `name` is a misspelling of one of the meaning's words. Most words have innocent
    /// neighbours, as `block` has `clock`, so only those count for which there is a second sign: that
    /// it is one of walnode's fields, or that a field was left out which the value would fit.
    fn is_slip_for(&self, meaning: &Meaning, name: &str) -> bool {
        let would_fit = !matches!(meaning.shape, Shape::Any)
            && self.left_out().any(|field| has(meaning.fields, field));
        let mut words = meaning.words.split_whitespace();
        words.any(|word| (would_fit || has(meaning.fields, word)) && resembles(name, word))
    }

    fn is_within(&self, scope: Scope) -> bool {
        match (scope, self.signature.class) {
            (_, Class::Session) => false,
            (Scope::All, _) => true,
            (Scope::Writes, class) => class == Class::Write,
            (Scope::AllButWrites, class) => class != Class::Write,
            (Scope::Only(kinds), _) => has(kinds, self.signature.kind),
        }
    }

    /// The values of the request's own fields that have this meaning.
    fn own_values(&self, meaning: &Meaning) -> impl Iterator<Item = &str> {
        let own = meaning.fields.split_whitespace().filter(|field| self.signature.takes(field));
        own.filter_map(|field| self.given.text(field))
    }

    /// Whether `value` repeats what the request's own field says, or else is the default.
    fn happens_anyway(&self, meaning: &Meaning, value: &str) -> bool {
        let mut own_values = self.own_values(meaning).peekable();
        if own_values.peek().is_some() {
            return own_values.any(|own| own == value || names_only(own, value));
        }
        let value = value.trim_matches('"');
        let value = value.strip_suffix(".0").unwrap_or(value);
        meaning.defaults.split_whitespace().any(|default| default.eq_ignore_ascii_case(value))
    }
}

fn did_you_mean(field: &str) -> String {
    format!("is not a field; did you mean `{field}`, beside `type`?")
}

fn has(list: &str, word: &str) -> bool {
    list.split_whitespace().any(|listed| listed == word)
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

/// Whether the JSON text `keys` is a list or a map whose only key is the JSON string `key`.
fn names_only(keys: &str, key: &str) -> bool {
    let after_key = keys.strip_prefix(['[', '{']).and_then(|it| it.trim_start().strip_prefix(key));
    key.starts_with('"') && after_key.is_some_and(|rest| !rest.contains(','))
}
