//! Prints replies and warnings as a node on stdin would, and keeps count of what is known to be stored.

use std::io::Write;

use anyhow::{anyhow, bail, ensure};

use crate::client::{Refusal, Sink};
use crate::node::stdin::report_unreadable;
use crate::protocol::{Answer, Code, Output, ReplyTo};

pub(super) struct Printer {
    output: Output,
    is_strict: bool,
    skipped: u64,
    has_replied: bool,
    last_line_stored: Option<u64>,
}

impl Printer {
    pub fn new(sink: impl Write + Send + 'static, is_strict: bool) -> Self {
        Self {
            output: Output::for_relay(sink),
            is_strict,
            skipped: 0,
            has_replied: false,
            last_line_stored: None,
        }
    }

    /// For the message of a failure. `in_doubt` is the line of the last write that has no reply.
    pub fn what_is_stored(&self, in_doubt: Option<u64>) -> String {
        let known = match self.last_line_stored {
            Some(line) => format!("The last line known to be stored is {line}"),
            None => "No line is known to be stored".to_owned(),
        };
        match in_doubt {
            Some(line) => format!("{known}; those up to line {line} may be, and no later one is"),
            None => format!("{known}, and no other write is in doubt"),
        }
    }

    /// Fails if all the input was skipped, as when it is a file of another kind.
    pub fn report_skipped(&self) -> anyhow::Result<()> {
        report_unreadable(self.skipped);
        ensure!(self.skipped == 0 || self.has_replied, "the input holds no request");
        Ok(())
    }

    fn stop_if_strict(&self, line_number: u64, fault: &str) -> anyhow::Result<()> {
        if self.is_strict {
            bail!("--strict stopped at line {line_number}, and ran nothing after it: {fault}");
        }
        Ok(())
    }
}

impl Sink for Printer {
    fn relay(&mut self, to: &ReplyTo, reply: &[u8], is_stored: bool) -> anyhow::Result<()> {
        ensure!(self.output.relay(to, reply), "an answer is not a walnode server's");
        self.has_replied = true;
        if is_stored {
            self.last_line_stored = Some(to.line_number);
        }
        match Refusal::find(reply).filter(|refusal| refusal.is(Code::Malformed)) {
            Some(refusal) => self.stop_if_strict(to.line_number, &refusal.text),
            None => Ok(()),
        }
    }

    fn answer(&mut self, to: &ReplyTo, answer: &Answer) -> anyhow::Result<()> {
        self.output.reply(to, answer);
        self.has_replied = true;
        match answer {
            Err(failure) if failure.code != Code::Crash => {
                self.stop_if_strict(to.line_number, &failure.text)
            }
            _ => Ok(()),
        }
    }

    fn skip(&mut self, line_number: u64, problem: &str) -> anyhow::Result<()> {
        self.output.flush();
        self.stop_if_strict(line_number, problem)?;
        tracing::warn!("line {line_number}: {problem}");
        self.skipped += 1;
        Ok(())
    }

    fn flush(&mut self) -> anyhow::Result<()> {
        self.output.flush();
        // As text, since a closed pipe would otherwise pass for success with the input unfinished.
        self.output.finish().map_err(|error| anyhow!("{error}"))
    }
}
