//! Reads a scenario, and plays it into a transcript. `fixtures/golden/README.md` has the notation.

use std::fmt::Write;

use crate::common::Sandbox;

/// The fields whose values are measurements or times. File sizes depend on how writes were batched.
const MASKED_FIELDS: [&str; 9] = [
    "timestamp",
    "ops_per_sec",
    "syncs",
    "sync_p50_us",
    "sync_p99_us",
    "sync_max_us",
    "recovery_us",
    "disk_bytes",
    "size_bytes",
];

pub struct Script<'a>(Vec<Run<'a>>);

struct Run<'a> {
    comments: Vec<&'a str>,
    command: &'a str,
    steps: Vec<Step<'a>>,
}

/// One line of the script, with the comments above it.
struct Step<'a> {
    comments: Vec<&'a str>,
    source: &'a str,
    lines: Vec<String>,
    is_answered: bool,
}

#[derive(Clone, Copy)]
pub enum Delivery {
    /// All input at once, as this function turns it into bytes.
    Pipelined(fn(&str) -> Vec<u8>),
    /// Each request after the reply to the one before.
    OneAtATime,
}

impl<'a> Script<'a> {
    pub fn parse(text: &'a str) -> Self {
        let (mut runs, mut comments) = (Vec::new(), Vec::new());
        for source in text.lines() {
            if source.is_empty() || source.starts_with('#') {
                comments.push(source);
                continue;
            }
            let comments = std::mem::take(&mut comments);
            if let Some(command) = source.strip_prefix("$ ") {
                runs.push(Run { comments, command, steps: Vec::new() });
                continue;
            }
            let unanswered = source.strip_prefix('~').map(|rest| rest.get(1..).unwrap_or_default());
            let lines = repeat(unanswered.unwrap_or(source));
            let run = runs.last_mut().expect("a scenario starts with a command");
            run.steps.push(Step { comments, source, lines, is_answered: unanswered.is_none() });
        }
        Self(runs)
    }

    /// The transcript, and then the replies that it leaves out.
    pub fn play(&self, delivery: Delivery) -> (String, Vec<String>) {
        let (sandbox, mut transcript, mut left_out) = (Sandbox::new(), String::new(), Vec::new());
        let mut show = |line: &str| writeln!(transcript, "{line}").unwrap();
        for run in &self.0 {
            run.comments.iter().for_each(|comment| show(comment));
            show(&format!("$ {}", run.command));
            let (replies, code, stderr) = run.play(&sandbox, delivery);
            let mut replies = replies.iter().map(|reply| format!("  {}", mask(reply)));
            for step in &run.steps {
                step.comments.iter().chain([&step.source]).for_each(|line| show(line));
                let count = if step.is_answered { step.lines.len() } else { 0 };
                let mut own: Vec<_> = replies.by_ref().take(count).collect();
                own.resize(count, "  (no reply)".to_owned());
                if count > 2 {
                    left_out.extend(own.splice(1..count - 1, ["  ...".to_owned()]));
                }
                own.iter().for_each(|reply| show(reply));
            }
            replies.for_each(|line| show(&line));
            stderr.lines().for_each(|line| show(&format!("  (stderr) {line}")));
            if code != Some(0) {
                show(&format!("  (exit {})", code.expect("no signal ends it")));
            }
        }
        (transcript, left_out)
    }
}

impl Run<'_> {
    fn play(&self, sandbox: &Sandbox, delivery: Delivery) -> (Vec<String>, Option<i32>, String) {
        let (mut process, mut replies) = (sandbox.shell(self.command), Vec::new());
        let lines = self
            .steps
            .iter()
            .flat_map(|step| step.lines.iter().map(|line| (format!("{line}\n"), step.is_answered)));
        match delivery {
            Delivery::Pipelined(encode) => {
                process.send_bytes(&encode(&lines.map(|(line, _)| line).collect::<String>()));
            }
            Delivery::OneAtATime => {
                for (line, is_answered) in lines {
                    process.send_bytes(&unescape(&line));
                    replies.extend(is_answered.then(|| process.line()).flatten());
                }
            }
        }
        let exit = process.finish();
        replies.extend(exit.stdout);
        (replies, exit.code, exit.stderr)
    }
}

/// `3 x TEXT` is `TEXT` three times, with `<n>` as 000, 001 and 002.
fn repeat(line: &str) -> Vec<String> {
    match line.split_once(" x ").map(|(count, text)| (count.parse::<u32>(), text)) {
        Some((Ok(count), text)) => {
            (0..count).map(|index| text.replace("<n>", &format!("{index:03}"))).collect()
        }
        _ => vec![line.to_owned()],
    }
}

/// Turns each `\xE9` into its byte.
pub fn unescape(text: &str) -> Vec<u8> {
    let mut pieces = text.split(r"\x");
    let mut bytes = Vec::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        bytes.push(u8::from_str_radix(&piece[..2], 16).unwrap());
        bytes.extend(piece[2..].bytes());
    }
    bytes
}

/// Replaces the whole number after each masked name, also where it is JSON text within a string.
fn mask(reply: &str) -> String {
    let mut masked = reply.to_owned();
    for name in MASKED_FIELDS {
        for label in [format!(r#""{name}":"#), format!(r#""{name}\":"#)] {
            let mut pieces = masked.split(&label);
            let start = pieces.next().unwrap_or_default().to_owned();
            masked = pieces.fold(start, |text, piece| {
                let rest = piece.trim_start_matches(|c: char| c.is_ascii_digit());
                let mark = if rest.len() < piece.len() { "_" } else { "" };
                format!("{text}{label}{mark}{rest}")
            });
        }
    }
    masked
}
