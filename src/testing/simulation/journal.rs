//! What the members of this thread's simulation have logged.

use std::cell::RefCell;
use std::fmt::{self, Write};
use std::sync::Once;

use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, SubscriberExt};

thread_local! {
    static LINES: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

/// Forgets what was logged before.
pub(crate) fn start() {
    // One subscriber for all threads, since `tracing` remembers for all whether an event is wanted.
    static SUBSCRIBED: Once = Once::new();
    SUBSCRIBED.call_once(|| {
        let ours = Targets::new().with_target("walnode", Level::INFO);
        let subscriber = tracing_subscriber::registry().with(ours).with(Journal);
        tracing::subscriber::set_global_default(subscriber).unwrap();
    });
    LINES.take();
}

/// How many lines hold `text`.
pub(crate) fn count(text: &str) -> usize {
    LINES.with_borrow(|lines| lines.iter().filter(|line| line.contains(text)).count())
}

/// For whoever looks into a failure.
pub(super) fn print() {
    LINES.with_borrow(|lines| lines.iter().for_each(|line| println!("{line}")));
}

struct Journal;

impl<S: Subscriber> Layer<S> for Journal {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut line = String::new();
        event.record(&mut |_: &Field, value: &dyn fmt::Debug| _ = write!(line, "{value:?}"));
        LINES.with_borrow_mut(|lines| lines.push(line));
    }
}
