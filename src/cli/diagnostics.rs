//! Lines on stderr.

use std::fmt::{self, Write};

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, SubscriberExt};

/// Prints this crate's own events. openraft's are for its developers.
pub(super) fn start() {
    let ours = Targets::new().with_target("walnode", Level::INFO);
    let _ = tracing::subscriber::set_global_default(
        tracing_subscriber::registry().with(ours).with(Stderr),
    );
}

struct Stderr;

impl<S: Subscriber> Layer<S> for Stderr {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut text = String::new();
        event.record(&mut |_: &tracing::field::Field, value: &dyn fmt::Debug| {
            _ = write!(text, "{value:?}")
        });
        let mut line = String::from(match *event.metadata().level() {
            Level::ERROR => "walnode: error: ",
            Level::WARN => "walnode: warning: ",
            _ => "walnode: ",
        });
        // Whatever a message quotes, it stays one line and cannot steer a terminal.
        for character in text.chars() {
            match character.is_control() {
                true => line.extend(character.escape_default()),
                false => line.push(character),
            }
        }
        line.push('\n');
        // A closed stderr is no reason to stop.
        let _ = std::io::Write::write_all(&mut std::io::stderr(), line.as_bytes());
    }
}
