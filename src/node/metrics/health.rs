//! Whether a server can serve requests.

use crate::store::StateMachine;
use crate::store::engine::Engine;

/// `Err` says why it cannot.
pub(in crate::node) type Readiness = Result<(), String>;

/// Whether `engine` takes writes. This may ask the disk how full it is.
pub(in crate::node) fn check_disk(engine: &Engine<impl StateMachine>) -> Readiness {
    let trouble = if engine.log().is_broken() {
        "the disk has failed, and writes are refused until the server is restarted"
    } else if engine.log().is_stalled() {
        "a write has failed, most likely on a full disk, and has not yet gone through"
    } else if engine.lacks_room() {
        "the disk is nearly full, and writes are refused; compact, or free other space"
    } else {
        return Ok(());
    };
    Err(trouble.to_owned())
}
