//! Answers to requests that need nothing of the log.

use crate::log::format::metadata::Owner;
use crate::protocol::request::Session;
use crate::protocol::{Code, Failure, Reply};

/// The `init` that started the node is answered like any repeated one.
pub(crate) fn answer(request: Session, started_as: &Owner) -> Result<Reply, Failure> {
    let asked = match request {
        Session::Echo(echo) => return Ok(Reply::EchoOk { echo }),
        Session::Init { node, members } => Owner::listed(node, members),
    };
    if asked != *started_as {
        let text = format!("this is {started_as}, and cannot become {asked}");
        return Err(Code::Malformed.because(text));
    }
    Ok(Reply::InitOk)
}

/// The answer to a server's request from stdin, where the parser does not even know its type.
pub(crate) fn not_a_server() -> Failure {
    Code::NotSupported.because("only `walnode serve` takes this request")
}
