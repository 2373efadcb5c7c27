//! Transactions on lists, and what they read.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize)]
enum Verb {
    #[serde(rename = "r")]
    Read,
    #[serde(rename = "append")]
    Append,
}

/// `["append", KEY, ELEMENT]`, or `["r", KEY, null]`, where the reply puts the list for the `null`.
#[derive(Deserialize, Serialize)]
struct Step(Verb, Value, Value);

/// It has the same form in a request, in the log and in a reply.
#[derive(Deserialize, Serialize)]
pub struct Transaction(Vec<Step>);

impl Transaction {
    pub fn appends(&self) -> bool {
        self.0.iter().any(|Step(verb, ..)| *verb == Verb::Append)
    }

    pub fn reads(&self) -> bool {
        self.0.iter().any(|Step(verb, ..)| *verb == Verb::Read)
    }
}

/// The lists that one transaction reads, by key.
pub struct Lists(HashMap<Value, Vec<Value>>);

impl Lists {
    /// The lists that `transaction` reads, as they are at the start of the log.
    pub fn read_by(transaction: &Transaction) -> Self {
        let reads = transaction.0.iter().filter(|Step(verb, ..)| *verb == Verb::Read);
        Self(reads.map(|Step(_, key, _)| (key.clone(), Vec::new())).collect())
    }

    /// Applies the appends of an earlier transaction.
    pub fn replay(&mut self, earlier: &Transaction) {
        for Step(verb, key, element) in &earlier.0 {
            if *verb == Verb::Append {
                self.append(key, element);
            }
        }
    }

    /// Fills in the reads of `transaction`. Each sees the appends of the steps before it.
    pub fn complete(mut self, mut transaction: Transaction) -> Transaction {
        for Step(verb, key, value) in &mut transaction.0 {
            match verb {
                Verb::Append => self.append(key, value),
                Verb::Read => *value = self.0[key].clone().into(),
            }
        }
        transaction
    }

    fn append(&mut self, key: &Value, element: &Value) {
        if let Some(list) = self.0.get_mut(key) {
            list.push(element.clone());
        }
    }
}
